"""The tables that an access point's relay consults for each packet, kept in step with the store."""

from dataclasses import dataclass, field

from apnactl.crypto.mac import HostKeys
from apnactl.dataplane.link import Link
from apnactl.relay.forwarder import RelayForwarder
from apnactl.store.records import EphidInfo, Host, Record, Revocation
from apnactl.store.store import Store
from apnactl.transport.identity import Sender
from apnactl.transport.replay import CounterWindow
from apnactl.wire.ipv6 import address_text


class Client:
    def __init__(self, host: Host) -> None:
        self.host = host
        self.keys = HostKeys.derive(host.k_ha, host.mac_algorithm)
        self.address = (address_text(host.address), host.udp_port)
        self.link: Link | None = None  # made for its first packet


@dataclass(slots=True)
class Entry:
    """An EphID of a client, with the state that the relay keeps for it."""

    info: EphidInfo
    not_before: int = 0  # the earliest time that its packets may bear
    window: CounterWindow = field(default_factory=CounterWindow)
    sender: Sender | None = None  # made for its first packet


class RelayTable:
    def __init__(self, store: Store) -> None:
        self.clients: dict[int, Client] = {}  # by HID, if not suspended
        self.revoked: set[bytes] = set()
        self.forwarder = RelayForwarder()  # its routes are a cache of this table
        self.revision = 0
        self._store = store
        self._entries: dict[bytes, Entry] = {}
        self._restarted = 0

    def start(self, unix: float) -> None:
        """Loads the table, and from then on refuses packets that were sent before `unix`.

        The replay windows are lost in a restart, so such packets could otherwise pass a second
        time.
        """
        self._restarted = int(unix + 1.5)  # a sender's clock may be half a second ahead
        self.catch_up()

    def entry(self, ephid: bytes) -> Entry | None:
        """Returns the entry of an EphID, which is loaded from the store on first use."""
        known = self._entries.get(ephid)
        if known is None and (info := self._store.get(EphidInfo, ephid)):
            known = self._entries[ephid] = Entry(info, self._restarted)
        return known

    def catch_up(self) -> None:
        """Applies the changes that were stored since the last call."""
        kinds: list[type[Record]] = [Host, Revocation]
        if self.revision:  # EphIDs from before the start are loaded on demand
            kinds.append(EphidInfo)
        for revision, record, deleted in self._store.changes(self.revision, kinds):
            self.revision = revision
            if record and (deleted or not isinstance(record, EphidInfo)):
                self.forwarder.clear()
            match record:
                case Host() if deleted or record.suspended:
                    self.clients.pop(record.hid, None)
                case Host():
                    self.clients[record.hid] = Client(record)
                case Revocation() if deleted:
                    self.revoked.discard(record.ephid)
                case Revocation():
                    self.revoked.add(record.ephid)
                case EphidInfo() if deleted:
                    self._entries.pop(record.ephid, None)
                case EphidInfo() if not record.struck:  # so it is new, and has sent nothing
                    self._entries.setdefault(record.ephid, Entry(record))

    def sync_maps(self, _: Record) -> bool:
        """Applies the store's changes. Unlike a router's maps, this table always has room."""
        self.catch_up()
        return True

    def forget_expired(self, unix: float) -> None:
        self.forwarder.clear()
        self._entries = {key: it for key, it in self._entries.items() if unix < it.info.expires}
