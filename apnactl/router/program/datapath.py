"""One loaded copy of the XDP program with its maps, and the pins that outlive the daemon."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from pathlib import Path
from typing import Self

from apnactl.base.clock import unix_time, wire_time
from apnactl.errors import UserError
from apnactl.linux import libc
from apnactl.router import layout
from apnactl.router.plan import RouterPlan
from apnactl.router.program import bpf, compiler
from apnactl.router.program.counters import Counters

PREFIX = "apna_"  # of every version's programs
ROUTER, RELAY, PROBE = "apna_router", "apna_relay", "apna_probe"
TRACERS = {
    "apna_on_xmit": "xdp_devmap_xmit",
    "apna_on_refusal": "xdp_redirect_err",
    "apna_on_failure": "xdp_exception",
}
_DAY = 86400
_MAPS = (
    "blocks", "host_census", "meters", "passes", "peer_census",
    "device_losses", "last_batch", "last_sent", "nat_sources", "strangers", "tracing",
    "aes_tables", "blocked_pairs", "ephid_keys", "host_info", "icmp_requests", "peer_keys", "peers",
    "replay_filter", "revoked_ids", "settings", "siblings", "suspects", "umac_keys", "unresolved",
    "untagged_ports", "used_hops", "verdicts", "watch", "watched", "ways_in", "ways_out",
)  # fmt: skip


@dataclass(frozen=True)
class Datapath:
    programs: dict[str, bpf.Program]
    maps: dict[str, bpf.Map]
    _counters: Counters = field(default_factory=Counters)

    @classmethod
    def pinned_in(cls, directory: Path) -> Self:
        """Opens whatever is pinned in the directory, since another version may have other maps."""
        names = {path.name for path in directory.iterdir()} - {*TRACERS.values()}
        programs = {name for name in names if name.startswith(PREFIX)}
        return cls(
            {name: bpf.Program.pinned_at(directory / name) for name in programs},
            {name: bpf.Map.pinned_at(directory / name) for name in names - programs},
        )

    @classmethod
    def of(cls, attached: Iterable[bpf.Program]) -> Self:
        """Returns the datapath of programs that run on ports, without needing their pins."""
        programs = {program.name: program for program in attached}
        maps = map(bpf.Map.with_id, {it for program in programs.values() for it in program.map_ids})
        return cls(programs, {found.name: found for found in maps})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for handle in (*self.programs.values(), *self.maps.values()):
            handle.close()

    @property
    def program(self) -> bpf.Program:
        return self.programs[ROUTER]

    @property
    def aid(self) -> IPv4Address:
        """Returns the AID of the AS that this datapath routes for."""
        settings = self.maps["settings"].get(layout.index(0)) or b""
        return IPv4Address(layout.SETTINGS.unpack(settings.ljust(layout.SETTINGS.size))["aid"])

    def stop(self) -> None:
        """Has the program, of whatever version, drop every APNA packet as `out_of_sync`."""
        table, shape = self.maps["settings"], layout.SETTINGS
        old = table.get(layout.index(0)) or b""
        fields = shape.unpack(old.ljust(shape.size))
        fields["forward_until"] = wire_time(time.time() - _DAY) or 1
        table.put(layout.index(0), shape.pack(**fields)[: len(old)] + old[shape.size :])

    def last_sent_to(self, aid: int) -> int:
        """Returns when a packet last went to a peer, up to 64 seconds too early, or else 0."""
        mark = self.maps["last_sent"].get(aid.to_bytes(4))
        return unix_time(int.from_bytes(mark, sys.byteorder), time.time()) if mark else 0

    def counters(self, field: str = "packets") -> dict[tuple[str, str], int]:
        """Returns the counts by direction and verdict, summed over all CPUs."""
        return self._counters.read(self.maps["verdicts"], field)


class Pins:
    """The router's pins, in a BPF file system of its own.

    One under /sys would be hidden by `ip netns exec`.
    """

    def __init__(self, run_dir: Path) -> None:
        self._root = run_dir / "bpf"
        self._current = self._root / "current"

    @property
    def exist(self) -> bool:
        return self._root.exists()

    def current(self) -> Datapath | None:
        try:
            return Datapath.pinned_in(self._current)
        except FileNotFoundError:
            return None

    def stage(self, plan: RouterPlan, previous: Datapath | None, name: str = "staged") -> Datapath:
        """Loads a new copy with empty tables, which shares what the old program has noted."""
        self._root.mkdir(parents=True, exist_ok=True)
        if not self._root.is_mount():
            libc.mount("bpf", self._root, "bpf", options="mode=0700")
        self.discard(name)
        (staged := self._root / name).mkdir()

        shapes = {
            "verdicts": (layout.COUNTER.size, layout.COUNTERS),
            "last_sent": (layout.TIME_SIZE, plan.sizes.peers),
            "replay_filter": (layout.REPLAY_SET_SIZE, plan.sizes.replay_sets),
        }
        kept = {it.name: it for it in previous.maps.values()} if previous else {}
        inherited = [
            name for name, shape in shapes.items() if name in kept and kept[name].shape == shape
        ]
        for table in inherited:
            bpf.pin(kept[table].fd, staged / table)
        _compile(
            directory=os.fspath(staged),
            cache=os.fspath(self._root.with_name("compiled")),
            defines=plan.sizes.defines,
            programs=[ROUTER, RELAY, PROBE, *TRACERS],
            maps=[table for table in _MAPS if table not in inherited],
            inherit=inherited,
        )
        return Datapath.pinned_in(staged)

    def keep(self, link: bpf.Link, tracepoint: str) -> None:
        """Keeps a program at its tracepoint for as long as the staged copy is pinned."""
        bpf.pin(link.fd, self._root / "staged" / tracepoint)

    def discard(self, name: str) -> None:
        shutil.rmtree(self._root / name, ignore_errors=True)

    def commit(self) -> None:
        """Makes the staged copy the current one.

        A kill at any step leaves a complete set of current pins, or none.
        """
        self.discard("retired")
        if self._current.exists():
            self._current.rename(self._root / "retired")
        (self._root / "staged").rename(self._current)
        self.discard("retired")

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
