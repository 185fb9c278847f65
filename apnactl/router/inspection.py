"""Looking into a running router: its tables, and the packets that it drops."""

import select
import socket
import time
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import closing, suppress
from typing import Any

from apnactl.base.clock import wire_time
from apnactl.router import layout
from apnactl.router.program.datapath import Datapath
from apnactl.router.program.ring import Ring
from apnactl.router.program.samples import Sample
from apnactl.runtime.clock import iso
from apnactl.wire.ipv6 import address_text
from apnactl.wire.packet import dotted

Row = dict[str, object]

_WATCH_LAPSES_AFTER = 5  # seconds


def _address(packed: bytes) -> str | None:
    return address_text(address) if (address := layout.unpack_address(packed)) else None


def _host(_: bytes, value: bytes) -> Row | None:
    if not any(value) or not (host := layout.HOST.unpack(value))["hid"]:
        return None
    return {
        "hid": host["hid"],
        "address": _address(host["address"]),
        "udp_port": host["udp_port"] or None,
        "behind_nat": bool(host["is_behind_nat"]),
        "packet_mac": "umac" if host["umac_slot"] else "siphash",
        "lease_ends": iso(host["lease_end"]),
        "has_revocations": bool(host["flags"] & layout.HAS_REVOCATIONS),
    }


def _pair(key: bytes, _: bytes) -> Row:
    source, destination, aid, _ = layout.PAIR.unpack(key).values()
    return {
        "ephid": source.hex(),
        "peer_aid": dotted(aid),
        "peer_ephid": destination.hex() if any(destination) else None,
    }


def _peer(key: bytes, value: bytes) -> Row:
    peer = layout.PEER.unpack(value)
    return {
        "aid": socket.inet_ntoa(key),
        "address": _address(peer["address"]),
        "keysel": peer["keysel"],
        "max_packet": peer["max_length"],
        "encapsulation": "udp" if peer["prefers_udp"] else "gre",
        "expires": iso(peer["not_after"]),
    }


def _peer_key(key: bytes, value: bytes) -> Row:
    aid, keysel = layout.PEER_KEY_ID.unpack(key).values()
    return {
        "aid": dotted(aid),
        "keysel": keysel,
        "expires": iso(layout.PEER_KEY.unpack(value)["not_after"]),
    }


def _ephid_key(key: bytes, value: bytes) -> Row | None:
    serial = layout.EPHID_KEY.unpack(value)["serial"]
    return {"slot": key[0], "generation": serial - 1} if serial else None


def _settings(_: bytes, value: bytes) -> Row:
    found: dict[str, Any] = layout.SETTINGS.unpack(value)
    durations = "egress_window", "ingress_window", "max_lifetime"
    return {
        **{key: dotted(found[key]) for key in ("aid", "inside_address")},
        **{key: _address(found[key]) for key in ("inside_address6", "outside_address6")},
        **{key: found[key] for key in ("registry_port", "aa_hid")},
        **{f"{key}_seconds": found[key] for key in durations},
    }


# Each names the fields that it shows, so that no key is ever among them.
TABLES: dict[str, Callable[[bytes, bytes], Row | None]] = {
    "host_info": _host,
    "revoked_ids": lambda key, _: {"ephid": key.hex()},
    "blocked_pairs": _pair,
    "peers": _peer,
    "peer_keys": _peer_key,
    "ephid_keys": _ephid_key,
    "settings": _settings,
}


def rows(datapath: Datapath, table: str) -> Iterator[Row]:
    return (row for entry in datapath.maps[table].items() if (row := TABLES[table](*entry)))


def drops(
    datapath: Datapath, directions: Collection[str], verdicts: Collection[str], per_second: int
) -> Generator[Sample | None, None, None]:
    """Yields samples of dropped packets.

    It yields None once the watch has begun and then every second, so that the caller can stop.
    """
    mask = sum(1 << bit for bit, name in enumerate(layout.verdicts()) if name in verdicts)
    masks = b"".join(
        (mask if direction in directions else 0).to_bytes(8, "little")
        for direction in layout.DIRECTIONS
    )
    watch = datapath.maps["watch"]
    with closing(Ring(datapath.maps["watched"])) as ring:
        list(_waiting_in(ring))  # discards the samples of an earlier watch
        try:
            while True:
                until = wire_time(time.time() + _WATCH_LAPSES_AFTER)
                deadline = time.monotonic() + 1
                watch.put(
                    layout.index(0),
                    layout.WATCH.pack(verdicts=masks, until=until, per_second=per_second),
                )
                yield None
                while (left := deadline - time.monotonic()) > 0:
                    select.select([ring.fd], [], [], left)
                    yield from _waiting_in(ring)
        finally:
            watch.put(layout.index(0), layout.WATCH.pack())


def _waiting_in(ring: Ring) -> Iterator[Sample]:
    with suppress(BlockingIOError):
        for _ in range(1024):
            yield Sample.decode(ring.read())
