"""What an access point's relay consults for each packet, kept in step with the store."""

from dataclasses import dataclass, field

from apnactl.crypto.mac import HostKeys
from apnactl.store.records import EphidInfo, Host, Record, Revocation
from apnactl.store.store import Store
from apnactl.transport.identity import Sender
from apnactl.transport.replay import ReplayWindow
from apnactl.wire.packet import dotted


class Client:
    def __init__(self, host: Host) -> None:
        self.host = host
        self.keys = HostKeys.derive(host.k_ha, host.mac_algorithm)
        self.address = (dotted(host.address), host.udp_port)


@dataclass(slots=True)
class Entry:
    info: EphidInfo
    not_before: int = 0  # the earliest time that its packets may bear
    window: ReplayWindow = field(default_factory=ReplayWindow)
    sender: Sender | None = None  # from its first packet on


class RelayTable:
    def __init__(self, store: Store) -> None:
        self.clients: dict[int, Client] = {}  # by HID, if not suspended
        self.revoked: set[bytes] = set()
        self.revision = 0
        self._store = store
        self._entries: dict[bytes, Entry] = {}
        self._restarted = 0

    def start(self, unix: float) -> None:
        """What was relayed before now is forgotten, and must not pass a second time."""
        self._restarted = int(unix + 1.5)  # a sender's clock may be half a second ahead
        self.catch_up()

    def entry(self, ephid: bytes) -> Entry | None:
        known = self._entries.get(ephid)
        if known is None and (info := self._store.get(EphidInfo, ephid)):
            known = self._entries[ephid] = Entry(info, self._restarted)
        return known

    def catch_up(self) -> None:
        kinds: list[type[Record]] = [Host, Revocation, *[EphidInfo] * bool(self.revision)]
        for revision, record, deleted in self._store.changes(self.revision, kinds):
            self.revision = revision
            match record:
                case Host() if deleted or record.suspended:
                    self.clients.pop(record.hid, None)
                case Host():
                    self.clients[record.hid] = Client(record)
                case Revocation():
                    (self.revoked.discard if deleted else self.revoked.add)(record.ephid)
                case EphidInfo() if deleted:
                    self._entries.pop(record.ephid, None)
                case EphidInfo() if not record.struck:  # so it is new, and has sent nothing
                    self._entries.setdefault(record.ephid, Entry(record))

    def sync_maps(self, _: Record) -> bool:
        self.catch_up()
        return True

    def forget_expired(self, unix: float) -> None:
        self._entries = {key: it for key, it in self._entries.items() if unix < it.info.expires}
