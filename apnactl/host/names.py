"""Names that local programs can call: each has a certificate and an address on the TUN device."""

import re
from collections.abc import Callable
from ipaddress import IPv4Address

from apnactl.errors import UserError
from apnactl.host.addresses import AddressPlan
from apnactl.host.state import HostState, Mapping
from apnactl.protocol.certificate import Certificate
from apnactl.protocol.ephid import Kind
from apnactl.protocol.packet import dotted
from apnactl.system.clock import iso

_LABEL = r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?"
_MAX_NAME_LENGTH = 253


def canonical(name: str) -> str:
    lowered = name.lower().removesuffix(".")
    if len(lowered) > _MAX_NAME_LENGTH or not re.fullmatch(rf"{_LABEL}(\.{_LABEL})*", lowered):
        raise UserError(f"{name!r} is not a host name", "Use letters, digits, hyphens and dots")
    return lowered


class Names:
    def __init__(self, state: HostState, save: Callable[[], None], addresses: AddressPlan) -> None:
        self._state = state
        self._mappings = state.mappings
        self._save = save
        self._addresses = addresses
        self._index()

    def at(self, address: int) -> tuple[str, Certificate] | None:
        name = self._by_address.get(address)
        return (name, Certificate.decode(self._mappings[name].certificate)) if name else None

    def add(self, name: str, certificate: Certificate) -> str:
        """A name keeps its address when its certificate is replaced."""
        name = canonical(name)
        if certificate.kind is not Kind.RECEIVE:
            raise UserError(
                f"an EphID of kind {certificate.kind.name} cannot be called",
                "Give the certificate that `apnactl host publish` printed",
            )
        known = self._mappings.get(name)
        if known and int(IPv4Address(known.address)) in self._addresses.for_names:
            address = known.address
        else:
            address = self._free_address()
        self._mappings[name] = Mapping(certificate.encoded, address)
        self._index()
        self._save()
        return name

    def remove(self, name: str) -> None:
        if self._mappings.pop(canonical(name), None) is None:
            raise UserError(f"{name} is not mapped", "See `apnactl host map`")
        self._index()
        self._save()

    def describe(self) -> list[dict[str, object]]:
        return [
            {
                "name": name,
                "address": mapping.address,
                "aid": dotted(certificate.address.aid),
                "ephid": certificate.address.ephid.hex(),
                "expires": iso(certificate.expires),
            }
            for name, mapping in sorted(self._mappings.items())
            for certificate in [Certificate.decode(mapping.certificate)]
        ]

    def _free_address(self) -> str:
        """In turn, since a stale line in /etc/hosts must not lead to another server."""
        pool = self._addresses.for_names
        for _ in pool:
            address = pool[self._state.addresses_given % len(pool)]
            self._state.addresses_given += 1
            if address not in self._by_address:
                return dotted(address)
        raise UserError(
            "every address for names is taken", "Widen `addresses` in the configuration"
        )

    def _index(self) -> None:
        self._by_address = {
            int(IPv4Address(mapping.address)): name for name, mapping in self._mappings.items()
        }
