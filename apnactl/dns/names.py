"""The names that local programs can call, and the address on the TUN device for each."""

import asyncio
import re
import secrets
from collections import OrderedDict
from contextlib import suppress
from ipaddress import IPv4Address
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from apnactl.crypto.ephid import Kind
from apnactl.dataplane.addresses import AddressPlan
from apnactl.errors import UserError
from apnactl.runtime import files
from apnactl.runtime.clock import iso, monotonic
from apnactl.runtime.saved_state import Save, change
from apnactl.wire.certificate import Certificate
from apnactl.wire.packet import dotted

if TYPE_CHECKING:  # `apnactl.api` would import all of dnspython
    from dns.name import Name

MAX_NAMES = 16384
HELD_FOR = 3600.0  # after a name's last use, since programs keep addresses beyond their TTL

_LABEL = r"[a-z0-9_]([a-z0-9_-]{0,61}[a-z0-9])?"
_MAX_NAME_LENGTH = 247  # which leaves room for the label of its record


def canonical(name: str) -> str:
    """Returns the host name in lower case without a final dot, or raises UserError."""
    lowered = name.lower().removesuffix(".")
    if not is_canonical(lowered):
        raise UserError(f"{name!r} is not a host name", "Use letters, digits, hyphens and dots")
    return lowered


def text_of(name: "Name") -> str:
    return name.to_text().lower().removesuffix(".")


def is_canonical(name: str) -> bool:
    return len(name) <= _MAX_NAME_LENGTH and bool(re.fullmatch(rf"{_LABEL}(\.{_LABEL})*", name))


def is_subdomain(name: str, domain: str) -> bool:
    return f".{name}".endswith(f".{domain}")


class MappedName(msgspec.Struct, frozen=True):
    """An entry that `apnactl host map` made, as the host's state file holds it."""

    certificate: bytes
    address: str


class NameTable:
    """Gives each APNA name an address, whether it was mapped by hand or found in DNS."""

    def __init__(
        self, mappings: dict[str, MappedName], save: Save, addresses: AddressPlan, journal: Path
    ) -> None:
        """Restores earlier addresses from `journal`, as programs keep them across our restart."""
        self._mappings = mappings
        self._save = save
        self._changing = asyncio.Lock()
        self._pool = addresses.for_names
        self._journal = journal
        self._journal_length = 0
        self._by_address = {int(IPv4Address(it.address)): name for name, it in mappings.items()}
        self._learnt: OrderedDict[str, tuple[int, float]] = OrderedDict()  # from DNS, by last use
        self._replay_journal()

    def name_at(self, address: int) -> str | None:
        return self._by_address.get(address)

    def mapped(self, name: str) -> Certificate | None:
        mapping = self._mappings.get(name)
        return Certificate.decode(mapping.certificate) if mapping else None

    def address_of(self, name: str) -> int:
        """Returns the name's address, allocating one if need be, and marks the name as used."""
        if name in self._mappings:
            return int(IPv4Address(self._mappings[name].address))
        address = self._learnt.pop(name)[0] if name in self._learnt else self._allocate(name)
        self._learnt[name] = (address, monotonic())
        return address

    async def add(self, name: str, certificate: Certificate, wanted: str | None = None) -> str:
        """Maps a name to a certificate. The name keeps its address unless another is `wanted`."""
        async with self._changing:
            return await self._add(canonical(name), certificate, wanted)

    async def _add(self, name: str, certificate: Certificate, wanted: str | None) -> str:
        if certificate.kind is not Kind.RECEIVE:
            raise UserError(
                f"an EphID of kind {certificate.kind.name} cannot be called",
                "Give the certificate that `apnactl host publish` printed",
            )
        address = int(IPv4Address(wanted)) if wanted else self.address_of(name)
        if address not in self._pool or self._by_address.get(address, name) != name:
            raise UserError(
                f"{dotted(address)} is taken, or is not for names",
                f"Choose a free --address from {dotted(self._pool[0])} to {dotted(self._pool[-1])}",
            )
        former = self.address_of(name) if name in self._mappings or name in self._learnt else 0
        mapping = MappedName(certificate.encoded, dotted(address))
        self._by_address[address] = name  # so that no other name gets it meanwhile
        try:
            await change(self._mappings, name, mapping, self._save)
        except OSError:
            if address != former:
                del self._by_address[address]
            raise
        self._learnt.pop(name, None)
        if address != former:
            self._by_address.pop(former, None)
        return name

    async def remove(self, name: str) -> None:
        async with self._changing:
            if (name := canonical(name)) not in self._mappings:
                raise UserError(f"{name} is not mapped", "See `apnactl host map`")
            address = self.address_of(name)
            await change(self._mappings, name, None, self._save)
            del self._by_address[address]

    def describe(self) -> list[dict[str, object]]:
        return [
            describe(name, self.address_of(name), Certificate.decode(mapping.certificate))
            for name, mapping in sorted(self._mappings.items())
        ]

    def _allocate(self, name: str) -> int:
        """Picks a free address at random, so that one which a program kept too long is unlikely to
        belong to another name.
        """
        if len(self._by_address) >= min(MAX_NAMES, len(self._pool)):
            oldest = next(iter(self._learnt), None)
            if oldest is None or monotonic() - self._learnt[oldest][1] < HELD_FOR:
                raise UserError(
                    "every address for names is taken", "Try later, or widen `addresses`"
                )
            del self._by_address[self._learnt.pop(oldest)[0]]
        index = secrets.randbelow(len(self._pool))
        while (address := self._pool[index % len(self._pool)]) in self._by_address:
            index += 1
        self._by_address[address] = name
        with suppress(OSError):  # on a full disk the name only loses its address at a restart
            if self._journal_length > 2 * MAX_NAMES:
                self._rewrite_journal()
            with self._journal.open("a") as journal:
                journal.write(f"{address} {name}\n")
            self._journal_length += 1
        return address

    def _replay_journal(self) -> None:
        with suppress(FileNotFoundError):
            entries = re.findall(r"(?m)^(\d+) (\S+)\n", self._journal.read_text(errors="replace"))
            for number, name in reversed(entries):
                address = int(number)
                is_free = address in self._pool and address not in self._by_address
                if is_free and name not in self._mappings and name not in self._learnt:
                    self._by_address[address] = name
                    self._learnt[name] = (address, monotonic())
        self._rewrite_journal()

    def _rewrite_journal(self) -> None:
        lines = (f"{address} {name}\n" for name, (address, _) in self._learnt.items())
        files.write_atomically(self._journal, "".join(lines).encode(), sync=False)
        self._journal_length = len(self._learnt)


def describe(name: str, address: int, certificate: Certificate) -> dict[str, object]:
    return {
        "name": name,
        "address": dotted(address),
        "aid": dotted(certificate.address.aid),
        "ephid": certificate.address.ephid.hex(),
        "expires": iso(certificate.expires),
    }
