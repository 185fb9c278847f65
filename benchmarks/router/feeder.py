"""Runs an XDP program on a stream of frames in one system call, at the pace of a busy link."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from pyroute2 import IPRoute

from apnactl.linux.links import index_of
from apnactl.router.layout import DIRECTIONS, Layout, Side, index
from apnactl.router.program import bpf
from apnactl.router.program.compiler import compile_text, load

IN_FLIGHT = 64  # on links; as many as a driver hands over at once

_DRV_MODE = 1 << 2
_MAX_FRAMES = 1 << 16
_HEADER_WORDS = 15  # they hold Ethernet, IPv4, UDP, GRE and APNA
_PROGRESS = Layout(
    frames="Q", warm_up="Q", next="Q", started="Q", ended="Q",
    length="I", entrance="I", exit="I", is_mixed="I",
)  # fmt: skip


class Stream:
    """Frames that differ only in their headers, and what the router must make of them."""

    def __init__(self, side: Side, warm_up: int, frames: Iterable[tuple[bytes, str]]) -> None:
        self.side, self.warm_up = side, warm_up
        self.headers: dict[bytes, bytes] = {}
        self.expected: Counter[tuple[str, str]] = Counter()
        self.lengths: set[int] = set()
        for number, (frame, verdict) in enumerate(frames):
            self.lengths.add(len(frame))
            self.frame, self.headers[index(number)] = frame, frame[: 8 * _HEADER_WORDS]
            self.expected[DIRECTIONS[side], verdict] += 1


class Timing(NamedTuple):
    frames: int
    started: int
    ended: int
    returned: int  # how often the feeder got a frame

    @property
    def nanoseconds(self) -> float:
        """Returns the time that one frame took, on average."""
        return (self.ended - self.started) / self.frames


class Feeder:
    """A program that feeds frames to another. It adds a veth to the test bed's namespace."""

    def __init__(self) -> None:
        defines = {"HEADER_WORDS": _HEADER_WORDS, "MAX_FRAMES": _MAX_FRAMES, "IN_FLIGHT": IN_FLIGHT}
        self._module = compile_text(Path(__file__).with_suffix(".c").read_text(), defines)
        self._prepared, self._progress, self._router = (
            bpf.Map(self._module[name].map_fd) for name in (b"prepared", b"progress", b"router")
        )
        self._feed = self.program("feed")
        # Linux patches its XDP dispatcher around each run of a program that is attached nowhere,
        # which takes longer than the run and lets only one begin at a time. This link stays down.
        with IPRoute() as netlink:
            netlink.link("add", ifname=(link := f"feed{self._feed.id}"), kind="veth")
        attach(link, self._feed)

    def program(self, name: str, kind: str = "XDP") -> bpf.Program:
        if kind == "XDP":  # a tail call needs a program that takes the same frames
            return load(self._module, name)
        return bpf.Program(self._module.load_func(name.encode(), getattr(self._module, kind)).fd)

    def load(self, stream: Stream, router: bpf.Program, **links: int) -> None:
        self._stream, self._port = stream, index_of(stream.side.name.lower())
        self._router.put(index(0), index(router.fd))
        self._prepared.put_many(stream.headers)
        run = {
            "frames": len(stream.headers),
            "warm_up": stream.warm_up,
            "length": len(stream.frame),
            "is_mixed": len(stream.lengths) > 1,
        }
        self._progress.put(index(0), _PROGRESS.pack(**run, **links))

    def feed(self) -> Timing:
        self._feed.run(self._stream.frame, repeat=len(self._stream.headers), ifindex=self._port)
        return self.timing()

    def timing(self) -> Timing:
        run = _PROGRESS.unpack(self._progress.get(index(0)) or b"")
        return Timing(run["frames"] - 1 - run["warm_up"], run["started"], run["ended"], run["next"])


def attach(link: str, program: bpf.Program) -> None:
    attributes = [("IFLA_XDP_FD", program.fd), ("IFLA_XDP_FLAGS", _DRV_MODE)]
    with IPRoute() as netlink:
        netlink.link("set", index=index_of(link), xdp={"attrs": attributes})
