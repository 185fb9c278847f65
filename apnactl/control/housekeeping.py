"""The periodic writes of an AS or an access point: saving the time, and deleting old records."""

from apnactl.control import trusted_time
from apnactl.control.provider import Provider
from apnactl.control.subscribers import hosts, imports
from apnactl.control.trusted_time import TrustedClock
from apnactl.store.records import Clock
from apnactl.store.store import Store

TIDY_EVERY = 10  # seconds

_CLOCK_MARGIN = 10  # seconds; a record stays until its EphID has expired by the router's clock too


class Housekeeping:
    def __init__(self, provider: Provider) -> None:
        now = provider.now()
        self.clock = TrustedClock(trusted_time.last_known(provider.store, now.unix), now)
        self._provider = provider
        self._rounds = 0
        self._last_seen = provider.store.get(Clock)

    async def save_clock(self) -> None:
        """Stores the trusted time if it is due.

        The daemon must call this before any other write.
        """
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
        """Does one second's share of the work. `followed_up_to` is the router's revision."""
        writer, past = self._provider.writer, self.clock.certainly_past
        self._rounds += 1
        await self.save_clock()
        await writer.run(_finish_an_import, self._provider.now().unix)
        await writer.run(hosts.sweep, self._rounds % (1 << hosts.SWEEP_BITS), past)
        if self._rounds % TIDY_EVERY == 0:
            seen = min(followed_up_to, self._provider.store.update_cache())
            await writer.run(Store.tidy, past - _CLOCK_MARGIN, seen)


def _finish_an_import(store: Store, unix: float) -> None:
    """Applies one batch of a pending import, in case its command was interrupted."""
    next(imports.apply_pending(store, unix), None)
