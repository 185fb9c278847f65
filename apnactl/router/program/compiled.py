"""A cache of BCC's output, so that the next start need not compile the XDP program again."""

import hashlib
import os
import struct
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Self

import msgspec

from apnactl.router.program import bpf
from apnactl.runtime import files

VARIABLE = "APNACTL_CACHE"  # a directory for several routers to share

_CACHE_SIZE = 32
_SUFFIX = ".compiled"
_INSTRUCTION = struct.Struct("=BBhi")
_LOAD_64_BITS, _OF_MAP_FD = 0x18, 0x10  # the opcode, and the source register's half of a byte


class CompiledProgram(msgspec.Struct):
    """The instructions, and the maps by the file descriptors that those instructions refer to."""

    licence: bytes
    code: dict[str, bytes]
    maps: dict[int, bpf.MapKind]
    names: dict[str, int]
    pattern: bpf.MapKind | None = None  # of the maps inside a map of maps

    @classmethod
    def of(
        cls,
        licence: bytes,
        code: dict[str, bytes],
        names: dict[str, int],
        pattern_fd: int | None = None,
    ) -> Self:
        used = {fd for it in code.values() for _, fd in _map_references(it)}
        maps = {fd: bpf.Map(fd).kind for fd in {*used, *names.values()}}
        return cls(licence, code, maps, names, bpf.Map(pattern_fd).kind if pattern_fd else None)

    def load(self, inherited: Mapping[str, Path]) -> dict[str, int]:
        """Loads the programs with new maps, except for the `inherited` pins.

        Returns the file descriptors of the programs and the named maps.
        """
        pins = {self.names[name]: path for name, path in inherited.items()}
        fds = {
            old: (bpf.Map.pinned_at(pins[old]) if old in pins else self._create(kind)).fd
            for old, kind in self.maps.items()
        }
        loaded = {name: fds[old] for name, old in self.names.items()}
        for name, original in self.code.items():
            code = bytearray(original)
            for at, old in _map_references(original):
                struct.pack_into("=i", code, at + 4, fds[old])
            with optional_if_tracer(name):
                loaded[name] = bpf.Program.load(name, bytes(code), self.licence).fd
        return loaded

    def _create(self, kind: bpf.MapKind) -> bpf.Map:
        if not (self.pattern and kind.type == bpf.ARRAY_OF_MAPS):
            return bpf.Map.create(kind)
        with closing(bpf.Map.create(self.pattern)) as pattern:
            return bpf.Map.create(kind, pattern.fd)


def optional_if_tracer(name: str) -> AbstractContextManager[None]:
    """A kernel may lack tracing or forbid it, and the router still works."""
    return suppress(OSError) if bpf.is_tracer(name) else nullcontext()


def _map_references(code: bytes) -> Iterator[tuple[int, int]]:
    for number, (opcode, registers, _, value) in enumerate(_INSTRUCTION.iter_unpack(code)):
        if opcode == _LOAD_64_BITS and registers & 0xF0 == _OF_MAP_FD:
            yield number * _INSTRUCTION.size, value


class CompileCache:
    """One cache entry, named by a hash of its inputs. Any failure counts as a miss."""

    def __init__(self, directory: Path, inputs: Iterable[object]) -> None:
        self._directory = directory
        self._name = hashlib.sha256(repr(list(inputs)).encode()).hexdigest() + _SUFFIX

    def get(self) -> CompiledProgram | None:
        with suppress(OSError, msgspec.DecodeError), self._opened() as directory:
            content = (directory / self._name).read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return msgspec.msgpack.decode(content[32:], type=CompiledProgram)
        return None

    def put(self, compiled: CompiledProgram) -> None:
        content = msgspec.msgpack.encode(compiled)
        with suppress(OSError), self._opened() as directory:
            data = hashlib.sha256(content).digest() + content
            files.write_atomically(directory / self._name, data, sync=False)
            entries = sorted(directory.glob(f"*{_SUFFIX}"), key=lambda it: it.stat().st_mtime)
            for old in entries[:-_CACHE_SIZE]:
                old.unlink()

    @contextmanager
    def _opened(self) -> Iterator[Path]:
        """Opens the directory if only root can write to it, since a writer chooses what the kernel
        runs.
        """
        self._directory.mkdir(0o700, exist_ok=True)
        fd = os.open(self._directory, os.O_DIRECTORY | os.O_NOFOLLOW)
        try:
            status = os.fstat(fd)
            if status.st_uid != 0 or status.st_mode & 0o022:
                raise PermissionError
            yield Path(f"/proc/self/fd/{fd}")  # the one that was checked, even if it is moved
        finally:
            os.close(fd)
