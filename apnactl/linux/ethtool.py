"""Reading and changing a device's driver settings, as the program `ethtool` does."""

import ctypes
import errno
import fcntl
import os
import socket
import struct
from collections.abc import Iterable
from contextlib import suppress
from enum import IntEnum
from typing import NamedTuple

GRO, LRO, HARDWARE_GRO = "rx-gro", "rx-lro", "rx-gro-hw"
VLAN_STRIPPING = frozenset({"rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"})

_SIOCETHTOOL = 0x8946
_NAME = 32  # bytes
_FLOW_TYPES = {"udp4": 2, "udp6": 6}
_ADDRESSES, _PORTS = 0x30, 0xC0  # fields of the receive hash


class _Command(IntEnum):
    GET_DRIVER = 0x03
    GET_STRINGS = 0x1B
    GET_STATISTICS = 0x1D
    GET_PRIVATE_FLAGS = 0x27
    SET_PRIVATE_FLAGS = 0x28
    GET_HASH_FIELDS = 0x29
    SET_HASH_FIELDS = 0x2A
    COUNT_STRINGS = 0x37
    GET_INDIRECTION = 0x38
    GET_FEATURES = 0x3A
    SET_FEATURES = 0x3B
    GET_CHANNELS = 0x3C


class _Strings(IntEnum):
    STATISTICS = 1
    PRIVATE_FLAGS = 2
    FEATURES = 4


class Channels(NamedTuple):
    """A device has combined queues, or separate ones for each direction. Zeros mean unknown."""

    max_rx: int = 0
    max_tx: int = 0
    max_other: int = 0
    max_combined: int = 0
    rx: int = 0
    tx: int = 0
    other: int = 0
    combined: int = 0


class Features(NamedTuple):
    active: frozenset[str] = frozenset()
    changeable: frozenset[str] = frozenset()


def driver(device: str) -> str:
    return _text(_ask(device, _Command.GET_DRIVER, room=192)[:_NAME])


def channels(device: str) -> Channels:
    return Channels(*_words(_ask(device, _Command.GET_CHANNELS, room=32)))


def features(device: str) -> Features:
    names = _names(device, _Strings.FEATURES)
    blocks = -(-len(names) // 32)
    words = _words(_ask(device, _Command.GET_FEATURES, _packed([blocks]), 16 * blocks))[1:]

    def those_of(masks: list[int]) -> frozenset[str]:
        return frozenset(it for bit, it in enumerate(names) if masks[bit // 32] >> bit % 32 & 1)

    return Features(active=those_of(words[2::4]), changeable=those_of(words[0::4]))


def set_features(device: str, features: Iterable[str], *, on: bool) -> None:
    """Asks for the features to be on or off. Those that are fixed stay as they are."""
    names = _names(device, _Strings.FEATURES)
    mask = sum(1 << names.index(feature) for feature in set(features))
    masks = [mask >> bit & 0xFFFFFFFF for bit in range(0, len(names), 32)]
    words = [word for valid in masks for word in (valid, valid * on)]
    _call(device, _Command.SET_FEATURES, _packed([len(masks), *words]))


def keep_vlan_tags(device: str) -> bool:
    """Tells a driver to leave VLAN tags in received frames, and returns whether it does."""
    with suppress(OSError):
        if features(device).active & VLAN_STRIPPING:
            set_features(device, VLAN_STRIPPING, on=False)
        return not features(device).active & VLAN_STRIPPING
    return False


def private_flags(device: str) -> frozenset[str]:
    """Returns those of the driver's own flags that are on."""
    flags = sum(_words(_ask(device, _Command.GET_PRIVATE_FLAGS, room=4)))
    names = _names(device, _Strings.PRIVATE_FLAGS)
    return frozenset(name for bit, name in enumerate(names) if flags >> bit & 1)


def clear_private_flag(device: str, name: str) -> None:
    (flags,) = _words(_call(device, _Command.GET_PRIVATE_FLAGS, room=4))
    bit = _names(device, _Strings.PRIVATE_FLAGS).index(name)
    _call(device, _Command.SET_PRIVATE_FLAGS, _packed([flags & ~(1 << bit)]))


def hashed_without_ports(device: str) -> tuple[str, ...]:
    """Returns which of udp4 and udp6 the device is known to spread without regard to ports."""
    answers = {
        name: _ask(device, _Command.GET_HASH_FIELDS, struct.pack("=IQ", kind, 0))
        for name, kind in _FLOW_TYPES.items()
    }
    return tuple(name for name, it in answers.items() if it and ~_words(it)[1] & _PORTS)


def hash_with_ports(device: str, flow_type: str) -> None:
    fields = struct.pack("=IQ", _FLOW_TYPES[flow_type], _ADDRESSES | _PORTS)
    _call(device, _Command.SET_HASH_FIELDS, fields)


def queues_hashed_to(device: str) -> int:
    """Returns how many queues the indirection table names, or 0 if the device shows none."""
    size = sum(_words(_ask(device, _Command.GET_INDIRECTION, room=4)))
    return len(set(_words(_ask(device, _Command.GET_INDIRECTION, _packed([size]), 4 * size))[1:]))


def statistics(device: str) -> dict[str, int]:
    names = _names(device, _Strings.STATISTICS)
    answer = _ask(device, _Command.GET_STATISTICS, room=8 * _with_slack(len(names)))
    if _words(answer[:4]) != [len(names)]:  # its queues have just changed
        return {}
    return dict(zip(names, struct.unpack_from(f"={len(names)}Q", answer, 4), strict=True))


def _names(device: str, kind: _Strings) -> list[str]:
    counted = _ask(device, _Command.COUNT_STRINGS, struct.pack("=IQ", 0, 1 << kind), 4)
    if not (count := sum(_words(counted)[3:])):
        return []
    answer = _call(device, _Command.GET_STRINGS, _packed([kind]), _NAME * _with_slack(count))
    starts = range(8, 8 + _NAME * _words(answer[:8])[1], _NAME)
    return [_text(answer[start : start + _NAME]) for start in starts]


def _with_slack(count: int) -> int:
    """Returns room for more, as Linux writes all that there are by then, whatever room it has."""
    return 2 * count + 8192


def _text(padded: bytes) -> str:
    return padded.partition(b"\0")[0].decode(errors="replace")


def _words(data: bytes) -> list[int]:
    return memoryview(data).cast("I").tolist()


def _packed(words: list[int]) -> bytes:
    return struct.pack(f"={len(words)}I", *words)


def _ask(device: str, command: _Command, fields: bytes = b"", room: int = 0) -> bytes:
    """Returns the answer, which is empty if the driver has no such setting."""
    try:
        return _call(device, command, fields, room)
    except OSError as error:
        if error.errno in (errno.ENODEV, errno.EPERM):
            raise
        return b""


def _call(device: str, command: _Command, fields: bytes = b"", room: int = 0) -> bytes:
    """Runs a command, and returns its fields and the room after them as the kernel left them."""
    data = ctypes.create_string_buffer(_packed([command]) + fields, 4 + len(fields) + room)
    request = struct.pack("16sP16x", os.fsencode(device), ctypes.addressof(data))
    with socket.socket(type=socket.SOCK_DGRAM) as handle:
        fcntl.ioctl(handle, _SIOCETHTOOL, request)
    return data.raw[4:]
