"""The provider's end of CTRL: it opens hosts' requests, seals replies and repeats notices."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass

from msgspec import Struct

from apnactl.errors import ProtocolError
from apnactl.protocol.clock import Now, has_passed
from apnactl.protocol.control import Channel, Message, Notice, Op, Status
from apnactl.protocol.ephid import Kind
from apnactl.protocol.identity import Sender
from apnactl.protocol.packet import Address, Packet, PacketType
from apnactl.services.issuer import open_ephid
from apnactl.services.orders import channel_of
from apnactl.store.records import Host
from apnactl.store.store import Store

NOTICE_ATTEMPTS = 3
MAX_UNANSWERED_NOTICES = 4096

_NOT_LIVE = "the source is not a live control EphID"


def _holder_of(store: Store, ephid: bytes) -> tuple[Host, Channel, int]:
    kind, hid, expires = open_ephid(store, ephid)
    host = store.get(Host, hid)
    if kind is not Kind.CONTROL or not host or host.suspended:
        raise ProtocolError(_NOT_LIVE)
    return host, channel_of(host.k_ha), expires


class HostRequest(Struct, frozen=True):
    host: Host
    request: Message
    channel: Channel
    local: Sender
    caller: Address


@dataclass
class _UnansweredNotice:
    body: bytes
    attempts: int = 0


class ControlLink:
    def __init__(
        self,
        store: Store,
        transmit: Callable[[bytes], None],
        notifier_of: Callable[[Host], Sender | None],
    ) -> None:
        self._store = store
        self._transmit = transmit
        self._notifier_of = notifier_of
        self._notices: dict[tuple[int, int], _UnansweredNotice] = {}  # by HID and message id

    def take(self, packet: Packet, local: Sender, now: Now) -> HostRequest | None:
        """None if it only acknowledges a notice."""
        host, channel, expires = self._store.derive(_holder_of, packet.source.ephid)
        if has_passed(expires, now.unix):
            raise ProtocolError(_NOT_LIVE)
        request = channel.open(packet)
        if request.is_reply:
            self._notices.pop((host.hid, request.id), None)
            return None
        return HostRequest(host, request, channel, local, packet.source)

    def reply(self, call: HostRequest, status: Status, body: bytes | None, now: Now) -> None:
        message = call.request.reply(status, now.unix, body or b"")
        self._send(call.channel, message, call.local, call.caller)

    def notify(self, hid: int, notice: Notice, now: Now) -> None:
        if len(self._notices) < MAX_UNANSWERED_NOTICES:
            key = (hid, secrets.randbits(32))
            self._notices[key] = _UnansweredNotice(notice.encode())
            self._send_notice(key, now)

    def repeat_notices(self, now: Now) -> None:
        for key in list(self._notices):
            self._send_notice(key, now)

    def _send_notice(self, key: tuple[int, int], now: Now) -> None:
        (hid, message_id), notice = key, self._notices[key]
        host = self._store.get(Host, hid)
        notice.attempts += 1
        if notice.attempts == NOTICE_ATTEMPTS:
            del self._notices[key]
        if host and host.control_ephid and (local := self._notifier_of(host)):
            message = Message(Op.NOTICE, message_id, now.unix, notice.body)
            to = Address(local.address.aid, host.control_ephid)
            self._send(channel_of(host.k_ha), message, local, to)

    def _send(self, channel: Channel, message: Message, local: Sender, to: Address) -> None:
        payload = channel.seal(message, local.address, to)
        self._transmit(local.packet(PacketType.CTRL, to, payload, message.unix))
