"""The writes that an AS and an access point make because time passes."""

from apnactl.control import trusted_time
from apnactl.control.provider import Provider
from apnactl.control.subscribers import hosts, imports
from apnactl.control.trusted_time import TrustedClock
from apnactl.store.records import Clock
from apnactl.store.store import Store

TIDY_EVERY = 10  # seconds

_CLOCK_MARGIN = 10  # an entry stays until the router, too, is sure that its EphID has expired


class Housekeeping:
    def __init__(self, provider: Provider) -> None:
        now = provider.now()
        self.clock = TrustedClock(trusted_time.last_known(provider.store, now.unix), now)
        self._provider = provider
        self._rounds = 0
        self._last_seen = provider.store.get(Clock)

    async def save_clock(self) -> None:
        """Nothing else may be written before this was first done."""
        saved = self._provider.store.get(Clock)
        if saved and saved != self._last_seen:
            self.clock.compare(saved)
        self._last_seen, current = saved, self.clock.record
        if (
            saved is None
            or abs(current.unix - saved.unix) >= trusted_time.SAVE_EVERY
            or (current.is_agreed and not saved.is_agreed)
        ):
            await self._provider.writer.commit(Store.put, current)
            self._last_seen = current

    async def run_once(self, followed_up_to: int) -> None:
        """Called once a second, with the revision that the router has reached."""
        writer, past = self._provider.writer, self.clock.certainly_past
        self._rounds += 1
        await self.save_clock()
        await writer.run(_finish_an_import, self._provider.now().unix)
        await writer.run(hosts.sweep, self._rounds % (1 << hosts.SWEEP_BITS), past)
        if self._rounds % TIDY_EVERY == 0:
            seen = min(followed_up_to, self._provider.store.update_cache())
            await writer.run(Store.tidy, past - _CLOCK_MARGIN, seen)


def _finish_an_import(store: Store, unix: float) -> None:
    """One batch of it, in case its command was interrupted."""
    next(imports.apply_pending(store, unix), None)
