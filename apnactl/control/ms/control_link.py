"""The provider's end of the CTRL channel, which carries requests, replies and notices."""

import asyncio
import secrets
from collections import defaultdict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from msgspec import Struct

from apnactl.base.clock import Now, has_passed
from apnactl.control.answers import Answer, answer, try_later
from apnactl.control.ms.issuer import open_ephid
from apnactl.control.ms.orders import channel_of
from apnactl.control.provider import Provider
from apnactl.crypto.ephid import Kind
from apnactl.errors import ProtocolError
from apnactl.runtime.daemon import Background
from apnactl.store.records import Host
from apnactl.store.store import Store
from apnactl.transport.identity import Sender
from apnactl.wire.control import Channel, Message, Notice, Op, RetryReason
from apnactl.wire.packet import Address, Packet, PacketType

NOTICE_ATTEMPTS = 3
MAX_UNANSWERED_NOTICES = 4096
MAX_OPEN_REQUESTS = 16  # of one host
REPLY_WITHIN = 2.5  # seconds; a host that hears nothing for 3 s would bootstrap again

_NOT_LIVE = "the source is not a live control EphID"


def _holder_of(store: Store, ephid: bytes) -> tuple[Host, Channel, int]:
    """Returns the host that has this control EphID, its channel and the EphID's expiry."""
    kind, hid, expires = open_ephid(store, ephid)
    host = store.get(Host, hid)
    if kind is not Kind.CONTROL or not host or host.suspended:
        raise ProtocolError(_NOT_LIVE)
    return host, channel_of(host.k_ha), expires


class HostRequest(Struct, frozen=True):
    """An authenticated request, with everything that is needed to reply to it."""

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
        provider: Provider,
        transmit: Callable[[bytes], None],
        notice_sender: Callable[[Host], Sender | None],
    ) -> None:
        self._store = provider.store
        self._now = provider.now
        self._open: defaultdict[int, set[int]] = defaultdict(set)  # message ids by HID
        self._requests = Background()
        self._transmit = transmit
        self._notice_sender = notice_sender
        self._notices: dict[tuple[int, int], _UnansweredNotice] = {}  # by HID and message id

    def open(self, packet: Packet, local: Sender, now: Now) -> HostRequest | None:
        """Authenticates and decrypts a request. Returns None for the reply to a notice."""
        host, channel, expires = self._store.derive(_holder_of, packet.source.ephid)
        if has_passed(expires, now.unix):
            raise ProtocolError(_NOT_LIVE)
        request = channel.open(packet)
        if request.is_reply:
            self._notices.pop((host.hid, request.id), None)
            return None
        return HostRequest(host, request, channel, local, packet.source)

    def reply(self, call: HostRequest, given: Answer, now: Now) -> None:
        status, body = given
        message = call.request.reply(status, now.unix, body)
        self._send(call.channel, message, call.local, call.caller)

    def reply_later(
        self, call: HostRequest, handle: Callable[[], Awaitable[bytes]], if_slow: RetryReason
    ) -> None:
        """Runs `handle` in a task and replies with its result. Retransmissions are ignored.

        If it takes longer than `REPLY_WITHIN`, the host is told to try later, for the reason
        `if_slow`.
        """
        open_ids = self._open[call.host.hid]
        if call.request.id not in open_ids and len(open_ids) < MAX_OPEN_REQUESTS:
            open_ids.add(call.request.id)
            self._requests.start(self._serve(call, handle, if_slow))

    def notify(self, hid: int, notice: Notice, now: Now) -> None:
        """Sends a host a notice, which `repeat_notices` sends again until it is acknowledged."""
        if len(self._notices) < MAX_UNANSWERED_NOTICES:
            key = (hid, secrets.randbits(32))
            self._notices[key] = _UnansweredNotice(notice.encode())
            self._send_notice(key, now)

    def repeat_notices(self, now: Now) -> None:
        for key in list(self._notices):
            self._send_notice(key, now)

    async def _serve(
        self, call: HostRequest, handle: Callable[[], Awaitable[bytes]], if_slow: RetryReason
    ) -> None:
        timer = asyncio.get_running_loop().call_later(
            REPLY_WITHIN, lambda: self.reply(call, try_later(if_slow), self._now())
        )
        try:
            self.reply(call, await answer("ms", handle()), self._now())
        finally:
            timer.cancel()
            self._open[call.host.hid].remove(call.request.id)
            if not self._open[call.host.hid]:
                del self._open[call.host.hid]

    def _send_notice(self, key: tuple[int, int], now: Now) -> None:
        (hid, message_id), notice = key, self._notices[key]
        host = self._store.get(Host, hid)
        notice.attempts += 1
        if notice.attempts == NOTICE_ATTEMPTS:
            del self._notices[key]
        if host and host.control_ephid and (local := self._notice_sender(host)):
            message = Message(Op.NOTICE, message_id, now.unix, notice.body)
            to = Address(local.address.aid, host.control_ephid)
            self._send(channel_of(host.k_ha), message, local, to)

    def _send(self, channel: Channel, message: Message, local: Sender, to: Address) -> None:
        payload = channel.seal(message, local.address, to)
        self._transmit(local.packet(PacketType.CTRL, to, payload, message.unix))
