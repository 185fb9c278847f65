"""Everything in a lab that could grow, read from outside its daemons where that is possible."""

import json
import os
import re
import signal
import sqlite3
from collections import Counter
from contextlib import closing
from pathlib import Path
from unittest import mock

from apnactl.isp.state import STORE_FILE
from apnactl.lab.waiting import eventually
from apnactl.linux import namespaces
from apnactl.router import layout
from apnactl.router.program.datapath import Pins

MEMORY, DESCRIPTORS = "memory, kB", "descriptors"

_HASH_MAPS = "revoked_ids", "blocked_pairs", "peers", "peer_keys", "used_hops", "unresolved"
_ROWS = "SELECT substr(key, 1, instr(key, '/') - 1), count(*) FROM records GROUP BY 1"
_SIZE = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
_FULL_LOG = 4 << 20  # SQLite lets it grow to this before it begins it again


def taking_census():
    """Daemons that start meanwhile can be asked for their tables."""
    path = [str(Path(__file__).with_name("census")), *filter(None, [os.getenv("PYTHONPATH")])]
    return mock.patch.dict(os.environ, PYTHONPATH=os.pathsep.join(path))


def read(lab):
    """By node and name."""
    readers = {"as": (_store, _maps), "ap": (_store,), "host": (), "gateway": ()}
    return {
        (node.name, name): value
        for node in lab.nodes.values()
        if node.role in readers
        for reader in (_processes, _census, *readers[node.role])
        for name, value in reader(node).items()
    }


def _processes(node):
    """The daemon and its workers. Pages of files are left out, as Linux drops those at will."""
    totals = Counter()
    for pid in namespaces.processes_in([node.netns]):
        process = Path(f"/proc/{pid}")
        totals[MEMORY] += int(re.search(r"RssAnon:\s*(\d+)", (process / "status").read_text())[1])
        totals[DESCRIPTORS] += len(list((process / "fd").iterdir()))
    return totals


def _census(node):
    (answer := node.directory / "census.json").unlink(missing_ok=True)
    (pid,) = node.pids
    os.kill(pid, signal.SIGUSR1)
    eventually(answer.exists, timeout=60)
    return json.loads(answer.read_text())


def _store(node):
    """Rows that are marked as deleted count too."""
    with closing(sqlite3.connect(path := node.directory / "state" / STORE_FILE)) as store:
        rows = {f"rows of {kind}": count for kind, count in store.execute(_ROWS)}
        ((size,),) = store.execute(_SIZE)
    log = max(path.with_name(f"{STORE_FILE}-wal").stat().st_size, _FULL_LOG)
    return rows | {"store, kB": size // 1024, "write-ahead log, kB": log // 1024}


def _maps(node):
    with Pins(node.run_dir).current() as datapath:
        used = {name: len(list(datapath.maps[name])) for name in _HASH_MAPS}
        # A freed slot holds a random key. So does one of umac_keys, which is left to the census.
        hosts = (value for _, value in datapath.maps["host_info"].items() if any(value))
        used["host_info"] = sum(bool(layout.HOST.unpack(it)["hid"]) for it in hosts)
    return {f"entries of {name}": count for name, count in used.items()}
