"""`subscriber import` beside a bare insert of the same names, and the memory of the bulk commands.

Their memory is beside that of the same command with one subscriber.
"""

import csv
import os
import sqlite3
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path

from apnactl.errors import UserError
from apnactl.isp import config as as_config
from apnactl.isp import state, store_init
from apnactl.lab.node import APNACTL
from apnactl.store.records import Subscriber
from benchmarks.rows import Row

_CONFIG = """aid = "203.0.113.1"
asn = 64496
inside = ["inside"]
outside = ["outside"]
inside_address = "198.51.100.1"
state_dir = "state"
run_dir = "run"
"""


def measure(rows: int) -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        table, path = Path(name, "customers.csv"), Path(name, "as.toml")
        lines = (f"{n};customer-{n * 7919 % rows}@example.org;active\r\n" for n in range(rows))
        with table.open("w") as file:  # a child's peak would count what this process holds
            file.write("Id;Name;State\r\n")
            file.writelines(lines)
        path.write_text(_CONFIG)
        store_init.establish(config := as_config.load(path))
        (first := Path(name, "first.csv")).write_text("name\ncustomer-0@example.org\n")
        least = {"import": _megabytes(path, "import", str(first))}
        least |= {it: _megabytes(path, it) for it in ("list", "export")}

        started = time.monotonic()
        memory = {"import": _megabytes(path, "import", str(table))}
        ours = time.monotonic() - started
        memory |= {it: _megabytes(path, it) for it in ("list", "export")}
        with state.open_store(config) as store:
            if store.count(Subscriber) != rows:
                raise UserError("the import lost rows", "Run the tests")

        started = time.monotonic()
        with closing(sqlite3.connect(Path(name, "bare.db"))) as db, db, table.open() as file:
            db.execute("CREATE TABLE customers (id, name UNIQUE, state)")
            db.executemany(
                "INSERT INTO customers VALUES (?, ?, ?)", csv.reader(file, delimiter=";")
            )
        return [
            Row(f"import/{rows}", "s", ours, time.monotonic() - started),
            *(Row(f"memory/{it}/{rows}", "MB", memory[it], least[it]) for it in memory),
        ]


def _megabytes(config: Path, *arguments: str) -> float:
    command = [*APNACTL, "subscriber", *arguments, f"--config={config}"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        raise UserError(f"`subscriber {arguments[0]}` failed", "Run the tests")
    return usage.ru_maxrss * 1024 / 1e6
