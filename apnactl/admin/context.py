"""The configuration, the store and the daemon's socket, which every operator's command uses."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import Any, Generic, TypeVar

from apnactl.control.keys import root_key
from apnactl.control.subscribers import imports
from apnactl.errors import UserError
from apnactl.isp import state
from apnactl.isp.config import AsConfig, ProviderConfig
from apnactl.router.program.datapath import Pins
from apnactl.runtime import control_socket
from apnactl.runtime.spool import Spool
from apnactl.store.records import Record
from apnactl.store.store import Store

Row = dict[str, object]
Progress = Callable[[str, int, int | None], None]  # the stage, what is done and how much there is
R = TypeVar("R", bound=Record)

C = TypeVar("C", bound=ProviderConfig, covariant=True)
Loaded = TypeVar("Loaded", bound=ProviderConfig)


@dataclass(frozen=True)
class AdminContextOf(Generic[C]):
    config_path: Path
    config: C
    store: Store

    def ask_daemon(self, command: str, **arguments: object) -> Any:
        return control_socket.call(self.config.admin_socket, command, **arguments)

    def check_output(self, path: Path) -> Path:
        """Returns the path, unless writing there would overwrite one of the daemon's files."""
        if (
            self.config.state_dir.resolve() in path.resolve().parents
            or path.resolve() == self.config_path.resolve()
        ):
            raise UserError(f"{path} is among the daemon's own files", "Choose a place elsewhere")
        return path

    def in_order(self, kind: type[R], field: str) -> Iterator[R]:
        """Yields all records of a kind sorted by a field, in constant memory.

        They are copied first, so a slow reader does not hold the store's snapshot open.
        """
        with Spool(kind, attrgetter(field), self.config.state_dir) as spool:
            with self.store.snapshot():
                for record in self.store.scan(kind):
                    spool.add(record)
            yield from spool

    def sync_if_running(self) -> None:
        """Has a running daemon apply the change. A stopped one applies it at its next start."""
        with suppress(control_socket.NotRunningError):
            self._sync()

    def require_synced(self) -> None:
        """Has the daemon apply the change, and fails if a router may forward without it.

        A pinned XDP program goes on forwarding by its old tables while the daemon is down.
        """
        try:
            self._sync()
        except control_socket.NotRunningError:
            is_shared = isinstance(self.config, AsConfig) and self.config.etcd
            if is_shared or Pins(self.config.run_dir).exist:
                raise UserError(
                    "the change is stored, but may not be in force while the daemon is down",
                    "Start it with `apnactl as run`",
                ) from None

    def _sync(self) -> None:
        if self.ask_daemon("sync"):
            raise UserError(
                "the change is stored, but a table of the router is full",
                "Raise its size in `tables`, and restart the daemon",
            )


AdminContext = AdminContextOf[ProviderConfig]  # of an AS or an access point
AsAdminContext = AdminContextOf[AsConfig]


@contextmanager
def opened(config_path: Path, config: Loaded) -> Iterator[AdminContextOf[Loaded]]:
    with state.open_store(config) as store:
        root_key.settle(config.state_dir, store)  # a command may have been interrupted
        for _ in imports.apply_pending(store, time.time()):
            pass
        yield AdminContextOf(config_path, config, store)
