"""This machine among those of its AS."""

from collections.abc import Collection

from apnactl.defaults import ROLES
from apnactl.store.records import Place, Record, Services
from apnactl.store.store import Store


class Machine:
    """As it is when there is no other."""

    def __init__(self, store: Store, place: Place, roles: Collection[str] = ROLES) -> None:
        self.place = place  # where other machines' routers deliver to its services
        self.roles = tuple(role for role in ROLES if role in roles)
        self.live = {place.address}  # by inside address
        self._store = store

    @property
    def problems(self) -> list[str]:
        return self._store.problems

    def having(self, role: str) -> list[Services]:
        known = self._store.scan(Services)
        return [it for it in known if role in it.roles and it.address in self.live]

    def serving(self, role: str, hid: int) -> Services:
        """This one if it can, so that a host depends on as few machines as possible."""
        if role not in self.roles and (able := self.having(role)):
            return max(able, key=lambda it: hash((it.address, hid)))
        return self._store.require(Services, self.place.address)

    def others_have(self, key: Record) -> bool:
        """Whether every other live router has this EphID key."""
        return True

    async def others_have_followed(self, timeout: float) -> bool:
        """Whether every other live router acts on all that this process has stored or seen."""
        return True
