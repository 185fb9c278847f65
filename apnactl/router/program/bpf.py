"""A small wrapper of the bpf(2) system call, so that only compiling needs BCC."""

import ctypes
import errno
import mmap
import os
import platform
import struct
from collections.abc import Iterator
from contextlib import suppress
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import NamedTuple, Self

from apnactl.errors import UserError
from apnactl.linux import libc

# The 64-bit, little-endian processors, as the maps' layouts need. Three share the generic table.
_SYSCALLS = {"x86_64": 321, "aarch64": 280, "riscv64": 280, "loongarch64": 280, "ppc64le": 361}
_MAP_INFO = "5I4x16s"
ARRAY, _PERCPU_ARRAY, ARRAY_OF_MAPS = 2, 6, 12
_XDP, _RAW_TRACEPOINT = 6, 17
_HAS_FRAGS = 1 << 5  # without it, a driver takes no MTU that needs several buffers
_BATCH = 4096
_MAX_MAPS = 64  # that one program can use


class _Command(IntEnum):
    MAP_CREATE = 0
    MAP_LOOKUP_ELEM = 1
    MAP_UPDATE_ELEM = 2
    MAP_DELETE_ELEM = 3
    MAP_GET_NEXT_KEY = 4
    PROG_LOAD = 5
    OBJ_PIN = 6
    OBJ_GET = 7
    PROG_TEST_RUN = 10
    PROG_GET_FD_BY_ID = 13
    MAP_GET_FD_BY_ID = 14
    OBJ_GET_INFO_BY_FD = 15
    RAW_TRACEPOINT_OPEN = 17
    MAP_LOOKUP_BATCH = 24
    MAP_UPDATE_BATCH = 26
    MAP_DELETE_BATCH = 27


_Buffer = ctypes.Array[ctypes.c_char]


def _buffer(content: bytes | int) -> _Buffer:
    return ctypes.create_string_buffer(content)


@cache
def _syscall_number() -> int:
    machine, bits = platform.machine(), 8 * struct.calcsize("P")
    if machine not in _SYSCALLS or bits != 64:
        raise UserError(
            f"the number of the bpf system call is not known for {bits}-bit Python on {machine}",
            f"Run the router with 64-bit Python on one of {', '.join(_SYSCALLS)}",
        )
    return _SYSCALLS[machine]


def _call(command: _Command, layout: str, *fields: int | _Buffer) -> tuple[int, tuple[int, ...]]:
    """Runs a command, and returns its result and the fields as the kernel left them.

    A buffer is passed as its address.
    """
    values = [field if isinstance(field, int) else ctypes.addressof(field) for field in fields]
    attributes = _buffer(struct.pack(layout, *values))
    result = libc.syscall(_syscall_number(), int(command), attributes, struct.calcsize(layout))
    return result, struct.unpack_from(layout, attributes)


def pin(fd: int, path: Path) -> None:
    _call(_Command.OBJ_PIN, "QI", _buffer(bytes(path)), fd)


@cache
def _possible_cpus() -> int:
    ranges = Path("/sys/devices/system/cpu/possible").read_text().split(",")
    bounds = [[int(cpu) for cpu in cpus.split("-")] for cpus in ranges]
    return sum(cpus[-1] - cpus[0] + 1 for cpus in bounds)


class _Object:
    def __init__(self, fd: int) -> None:
        self.fd = fd

    @classmethod
    def pinned_at(cls, path: Path) -> Self:
        return cls(_call(_Command.OBJ_GET, "Q", _buffer(bytes(path)))[0])

    def close(self) -> None:
        os.close(self.fd)

    def _info(self, layout: str, request: bytes = b"") -> bytes:
        info = ctypes.create_string_buffer(request, struct.calcsize(layout))
        _call(_Command.OBJ_GET_INFO_BY_FD, "IIQ", self.fd, len(info), info)
        return info.raw


class MapKind(NamedTuple):
    type: int
    key_size: int
    value_size: int
    capacity: int
    flags: int
    name: str


class Map(_Object):
    def __init__(self, fd: int) -> None:
        super().__init__(fd)
        kind, self.id, key_size, value_size, capacity, name = struct.unpack(
            _MAP_INFO, self._info(_MAP_INFO)
        )
        self.name: str = name.rstrip(b"\0").decode(errors="replace")
        self.capacity: int = capacity
        self.shape = (value_size, capacity)
        self._key_size: int = key_size
        self._value_size: int = value_size
        if kind == _PERCPU_ARRAY:
            self._value_size = (value_size + -value_size % 8) * _possible_cpus()

    @classmethod
    def with_id(cls, map_id: int) -> Self:
        return cls(_call(_Command.MAP_GET_FD_BY_ID, "I", map_id)[0])

    @classmethod
    def create(cls, kind: MapKind, pattern_fd: int = 0) -> Self:
        """Creates a map. A map of maps needs a map like those that it will hold."""
        name = struct.unpack("4I", kind.name.encode().ljust(16, b"\0"))
        return cls(_call(_Command.MAP_CREATE, "6I4x4I", *kind[:-1], pattern_fd, *name)[0])

    @property
    def kind(self) -> MapKind:
        layout = "I4x4I"
        return MapKind._make((*struct.unpack(layout, self._info(layout)), self.name))

    def mapped(self) -> mmap.mmap:
        """Returns the values of an array that can be mapped, as shared memory."""
        return mmap.mmap(self.fd, self._value_size * self.capacity)

    def get(self, key: bytes) -> bytes | None:
        """Returns the value or None.

        A per-CPU value holds each CPU's in turn, padded to 8 bytes.
        """
        value = _buffer(self._value_size)
        return value.raw if self._element(_Command.MAP_LOOKUP_ELEM, key, value) else None

    def put(self, key: bytes, value: bytes) -> bool:
        """Writes an entry, or returns False if the map is full."""
        if len(value) != self._value_size:
            raise ValueError(f"the map's values have {self._value_size} bytes, not {len(value)}")
        return self._element(_Command.MAP_UPDATE_ELEM, key, _buffer(value))

    def put_many(self, entries: dict[bytes, bytes]) -> None:
        """Writes entries in one system call. The map must have room, as an array always does."""
        keys, values = b"".join(entries), b"".join(entries.values())
        count = len(entries)
        if (len(keys), len(values)) != (count * self._key_size, count * self._value_size):
            raise ValueError(f"these are not keys and values of the map {self.name}")
        if count:
            fields = 0, 0, _buffer(keys), _buffer(values), count, self.fd
            _call(_Command.MAP_UPDATE_BATCH, "4Q2I", *fields)

    def delete(self, key: bytes) -> bool:
        """Deletes an entry, and returns whether it existed."""
        return self._element(_Command.MAP_DELETE_ELEM, key, 0)

    def delete_many(self, keys: bytes) -> int:
        """Deletes the entries of these keys, which are joined, and returns how many existed."""
        held, total = _buffer(keys), len(keys) // self._key_size
        done = deleted = 0
        while done < total:
            rest = ctypes.addressof(held) + done * self._key_size
            request = _buffer(struct.pack("4Q2I", 0, 0, rest, 0, total - done, self.fd))
            with suppress(FileNotFoundError):  # Linux stops at a key that is missing
                libc.syscall(
                    _syscall_number(), int(_Command.MAP_DELETE_BATCH), request, len(request) - 1
                )
            (count,) = struct.unpack_from("32xI", request)
            done, deleted = done + count + 1, deleted + count
        return deleted

    def __iter__(self) -> Iterator[bytes]:
        key: bytes | None = None
        following = _buffer(self._key_size)
        while self._element(_Command.MAP_GET_NEXT_KEY, key, following):
            key = following.raw
            yield key

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        key_size, value_size = self._key_size, self._value_size
        keys, values = _buffer(_BATCH * key_size), _buffer(_BATCH * value_size)
        position = _buffer(max(key_size, 4))
        start = 0  # a null pointer asks for the first batch
        is_done = False
        while not is_done:
            addresses = map(ctypes.addressof, (position, keys, values))
            request = _buffer(struct.pack("4Q2I", start, *addresses, _BATCH, self.fd))
            try:
                libc.syscall(
                    _syscall_number(), int(_Command.MAP_LOOKUP_BATCH), request, len(request) - 1
                )
            except FileNotFoundError:  # this was the last batch
                is_done = True
            start = ctypes.addressof(position)
            all_keys, all_values = keys.raw, values.raw
            for n in range(struct.unpack_from("32xI", request)[0]):
                yield (
                    all_keys[n * key_size : (n + 1) * key_size],
                    all_values[n * value_size : (n + 1) * value_size],
                )

    def _element(self, command: _Command, key: bytes | None, value: _Buffer | int) -> bool:
        if key is not None and len(key) != self._key_size:
            raise ValueError(f"the map's keys have {self._key_size} bytes, not {len(key)}")
        try:
            _call(command, "IQQ", self.fd, 0 if key is None else _buffer(key), value)
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.E2BIG):
                return False
            raise
        return True


class TestRun(NamedTuple):
    action: int
    frame: bytes
    nanoseconds: int


class Link(_Object):
    """The attachment of a program to a tracepoint."""


def is_tracer(name: str) -> bool:
    return name.startswith("apna_on_")


class Program(_Object):
    @classmethod
    def with_id(cls, program_id: int) -> Self:
        return cls(_call(_Command.PROG_GET_FD_BY_ID, "I", program_id)[0])

    @classmethod
    def load(cls, name: str, code: bytes, licence: bytes) -> Self:
        """Loads an XDP program, or one for a tracepoint if it is named like one."""
        kind, flags = (_RAW_TRACEPOINT, 0) if is_tracer(name) else (_XDP, _HAS_FRAGS)
        words = struct.unpack("4I", name.encode()[:15].ljust(16, b"\0"))
        fields = kind, len(code) // 8, _buffer(code), _buffer(licence), flags
        return cls(_call(_Command.PROG_LOAD, "2I2Q20xI4I", *fields, *words)[0])

    @property
    def id(self) -> int:
        return self._number("4xI")

    @property
    def name(self) -> str:
        return self._info("64x16s")[64:].rstrip(b"\0").decode(errors="replace")

    @property
    def map_ids(self) -> set[int]:
        layout, ids = "52xIQ", (ctypes.c_uint32 * _MAX_MAPS)()
        self._info(layout, struct.pack(layout, _MAX_MAPS, ctypes.addressof(ids)))
        return set(ids) - {0}

    @property
    def verified_instructions(self) -> int:
        return self._number("216xI")

    def attach_to(self, tracepoint: str) -> "Link":
        """Runs the program at a tracepoint for as long as the link is open or pinned."""
        name = _buffer(tracepoint.encode())
        return Link(_call(_Command.RAW_TRACEPOINT_OPEN, "QI", name, self.fd)[0])

    def _number(self, layout: str) -> int:
        return int(struct.unpack(layout, self._info(layout))[0])

    def run(self, frame: bytes, repeat: int = 1, *, ifindex: int = 0) -> TestRun:
        """Runs the program on a frame without sending it, and reports the mean time of one run.

        The frame seems to come from the interface, or else from the loopback.
        """
        output, context = _buffer(len(frame) + 256), struct.pack("4xI4xI8x", len(frame), ifindex)
        fields = self.fd, 0, len(frame), len(output), _buffer(frame), output, repeat, 0
        given = (len(context), _buffer(context)) if ifindex else (0, 0)
        _, (_, action, _, size, *_, nanoseconds, _, _) = _call(
            _Command.PROG_TEST_RUN, "4I2Q3I4xQ", *fields, *given
        )
        return TestRun(action, output.raw[:size], nanoseconds)
