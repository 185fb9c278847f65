"""Runs an XDP program on many frames in one system call, at the pace of a busy link."""

from pathlib import Path

from apnactl.router import bpf
from apnactl.router.compiler import compile_text
from apnactl.router.layout import Layout, index

_HEADER_WORDS = 14  # they hold Ethernet, IPv4, GRE and APNA
_HEADER_SIZE = 8 * _HEADER_WORDS
_PROGRESS = Layout(next="Q", started="Q", ended="Q")


class Feeder:
    def __init__(self, frames: int, warm_up: int) -> None:
        self._timed = frames - 1 - warm_up
        defines = {"HEADER_WORDS": _HEADER_WORDS, "FRAMES": frames, "WARM_UP": warm_up}
        self._module = compile_text(Path(__file__).with_suffix(".c").read_text(), defines)
        self._program = bpf.Program(self._module.load_func(b"feed", self._module.XDP).fd)
        self._prepared, self._progress, self._router = (
            bpf.Map(self._module[name].map_fd) for name in (b"prepared", b"progress", b"router")
        )

    def time(self, program: bpf.Program, frames: list[bytes]) -> float:
        """Nanoseconds for each frame after the warm-up. The frames must share one payload."""
        self._router.put(index(0), index(program.fd))
        self._progress.put(index(0), _PROGRESS.pack())
        for number, frame in enumerate(frames):
            self._prepared.put(index(number), frame[:_HEADER_SIZE])
        self._program.run(frames[0], repeat=len(frames))
        progress = _PROGRESS.unpack(self._progress.get(index(0)) or b"")
        return float(progress["ended"] - progress["started"]) / self._timed
