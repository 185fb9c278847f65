"""One loaded copy of the XDP program with its maps, and the pins that outlive the daemon."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Self

from apnactl.errors import UserError
from apnactl.router import bpf, compiler, layout
from apnactl.router.layout import Side
from apnactl.router.plan import TableSizes
from apnactl.system import libc

PROGRAMS = {Side.INSIDE: "apna_inside", Side.OUTSIDE: "apna_outside"}
_MAPS = (
    "aes_tables", "blocked_pairs", "complaints", "ephid_keys", "host_info", "peer_keys", "peers",
    "replay_filter", "revoked_ids", "settings", "suspects", "unresolved", "verdicts",
)  # fmt: skip


class Datapath:
    def __init__(self, directory: Path) -> None:
        self.programs = {
            side: bpf.Program.pinned_at(directory / name) for side, name in PROGRAMS.items()
        }
        self.maps = {name: bpf.Map.pinned_at(directory / name) for name in _MAPS}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for handle in (*self.programs.values(), *self.maps.values()):
            handle.close()

    def counters(self, field: str = "packets") -> dict[tuple[str, str], int]:
        """By direction and verdict, summed over the CPUs."""
        totals = {}
        keys = ((way, verdict) for verdict in layout.verdicts() for way in layout.DIRECTIONS)
        for number, key in enumerate(keys):
            per_cpu = self.maps["verdicts"].get(layout.index(number)) or b""
            offsets = range(0, len(per_cpu), layout.COUNTER.size)
            totals[key] = sum(layout.COUNTER.unpack(per_cpu, at)[field] for at in offsets)
        return totals


class Pins:
    """A BPF file system of this router's own. One under /sys would vanish in `ip netns exec`."""

    def __init__(self, run_dir: Path) -> None:
        self._root = run_dir / "bpf"
        self._current = self._root / "current"
        self._staged = self._root / "staged"

    @property
    def exist(self) -> bool:
        return self._root.exists()

    def current(self) -> Datapath | None:
        try:
            return Datapath(self._current)
        except FileNotFoundError:
            return None

    def stage(self, sizes: TableSizes) -> Datapath:
        """Loads a new copy with empty tables. It shares the counters and the replay filter."""
        self._root.mkdir(parents=True, exist_ok=True)
        if not self._root.is_mount():
            libc.mount("bpf", self._root, "bpf", options="mode=0700")
        shutil.rmtree(self._staged, ignore_errors=True)
        self._staged.mkdir()

        inherit = []
        if previous := self.current():
            with previous:
                inherit.append("verdicts")
                if previous.maps["replay_filter"].capacity == sizes.replay_sets:
                    inherit.append("replay_filter")
        _compile(
            directory=os.fspath(self._staged),
            defines=sizes.defines,
            programs=list(PROGRAMS.values()),
            maps=_MAPS,
            inherit=inherit,
            inherit_from=os.fspath(self._current),
        )
        return Datapath(self._staged)

    def commit(self) -> None:
        shutil.rmtree(self._current, ignore_errors=True)
        self._staged.rename(self._current)

    def remove(self) -> None:
        if self._root.is_mount():
            libc.unmount(self._root)
        if self._root.exists():
            self._root.rmdir()


def _compile(**job: object) -> None:
    command = [sys.executable, "-P", "-m", compiler.__name__]
    done = subprocess.run(command, input=json.dumps(job), capture_output=True, text=True)
    last_lines = done.stderr.strip().splitlines()[-12:]
    if done.returncode == compiler.NO_BCC:
        raise UserError(
            f"the router needs BCC, which cannot be loaded: {last_lines[-1]}",
            "Install your distribution's package: on Debian, `apt install python3-bpfcc`",
        )
    if done.returncode:
        raise UserError(
            "\n  ".join(["the XDP program did not load:", *last_lines]),
            "Check that the kernel is 6.1 or later and that the `tables` fit in memory",
        )
