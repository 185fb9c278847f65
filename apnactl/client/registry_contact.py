"""How a host or an access point reaches the registry of its AS."""

from typing import Self

import msgspec
from msgspec.structs import replace

from apnactl.runtime import files
from apnactl.wire.bootstrap import MAX_OTHER_REGISTRIES, Grant
from apnactl.wire.ipv6 import address_text


class RegistryContact(msgspec.Struct, frozen=True):
    """A registry's address and key. Hosts store it in host.json, so its fields are promised."""

    address: str
    port: int
    key: files.Key
    login: bytes = b""  # a user name, a zero byte and a password; empty for an enrolled key
    others: tuple[str, ...] = ()  # the addresses of further registries of its AS

    def updated_from(self, grant: Grant) -> Self:
        """Adds the registries that the grant lists.

        Known ones are kept, since one that is down now may later be the only one that is up.
        """
        named = (*map(address_text, grant.other_registries), *self.others)
        others = [address for address in dict.fromkeys(named) if address != self.address]
        return replace(self, others=tuple(others[:MAX_OTHER_REGISTRIES]))

    def candidates(self) -> list[Self]:
        """Returns a contact for each of the AS's registries, in the order in which to try them."""
        addresses = (self.address, *self.others)
        return [
            replace(self, address=first, others=tuple(it for it in addresses if it != first))
            for first in addresses
        ]
