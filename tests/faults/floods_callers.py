"""Enrolled hosts with many EphIDs, whose software is out to flood."""

import itertools
import secrets
import time
from contextlib import ExitStack, suppress

from apnactl.control.keys.authority import own_descriptor
from apnactl.control.ms.issuer import Issuer
from apnactl.crypto.ephid import Kind
from apnactl.isp import config as as_config
from apnactl.isp.state import open_store
from apnactl.lab import probes
from apnactl.linux import links
from apnactl.runtime.clock import system_now
from apnactl.transport import fragments
from apnactl.transport.handshake import NO_TOKEN, OutgoingHandshake
from apnactl.transport.identity import Credential, Identity
from apnactl.transport.verified import VerifiedCertificates
from apnactl.wire import encapsulation
from apnactl.wire.certificate import PrivateKeys
from apnactl.wire.frames import ID_SIZE, Frame, FrameType
from apnactl.wire.packet import Packet, PacketType
from apnactl.wire.shutoff import AaOp, ShutoffRequest
from benchmarks.ms_hosts import Crowd

_HOSTS = 8
_SESSION_AGE = 15  # at which a caller makes a new one, since an AA keeps none for long


class Caller:
    """One EphID. It has one INIT, each copy of which opens a connection."""

    def __init__(self, identity, ends, target):
        self.identity, self._ends = identity, ends
        self.handshake = OutgoingHandshake(identity, target, 0, NO_TOKEN, system_now())
        self.session, self.session_until = None, 0

    def init(self, payload=None):
        to, payload = self.handshake.target.address, payload or self.handshake.payload
        return self._wrap(self.identity.sender.packet(PacketType.INIT, to, payload, time.time()))

    def data(self, frame):
        return self._wrap(self.session.seal(frame.encode(), time.time()))

    def _wrap(self, packet):
        return encapsulation.encapsulate(packet, *self._ends)


class Flooders(ExitStack):
    """They call only their own AS's hosts and services. Each flood is endless."""

    def __init__(self, node, router):
        super().__init__()
        self._inbox = self.enter_context(probes.socket_on(node))
        self._inbox.bind(("", 0))
        self._inbox.setblocking(False)
        links.enlarge_receive_buffer(self._inbox)
        self._crowd = Crowd(node, router)
        self._hosts = self._crowd.enrol(_HOSTS, self._inbox.getsockname()[1])
        self._store = self.enter_context(open_store(as_config.load(router.config)))
        self._issuer = Issuer(self._store, lambda _: True)
        self._callers = {}
        self.descriptor = own_descriptor(self._store)
        self._verified = VerifiedCertificates(lambda _: self.descriptor, 1)

    def callers(self, count, target):
        made, now = [], time.time()
        for host in itertools.islice(itertools.cycle(self._hosts), count):
            keys, expires = PrivateKeys.generate(), int(now) + 3600
            certificate = self._issuer.certify(
                Kind.DATA, host.record.hid, expires, keys.public, now
            )
            identity = Identity.of(Credential(certificate, keys), host.keys.mac)
            ends = host.record.address, int(self._crowd.router_address)
            made.append(Caller(identity, ends, target))
        self._callers |= {it.identity.address: it for it in made}
        return made

    def handshakes(self, callers):
        """Each is confirmed, so that its connection stays."""
        for caller in itertools.cycle(callers):
            yield from self._confirmations()
            yield caller.init()

    def frames(self, callers, frames_of):
        """The callers take turns, each with the frames for that round."""
        for number in itertools.count():
            for caller in callers:
                yield from self._confirmations()
                if time.monotonic() < caller.session_until:
                    yield from map(caller.data, frames_of(number))
                else:
                    yield caller.init()

    def were_answered(self, callers):
        list(self._confirmations())
        return all(it.session for it in callers)

    def _confirmations(self):
        with suppress(BlockingIOError):
            while True:
                packet = Packet.decode(encapsulation.strip_gre(self._inbox.recv(2048)))
                if packet.type == PacketType.RESP:
                    caller, now = self._callers[packet.destination], system_now()
                    established = caller.handshake.finish(packet, self._verified, now)
                    caller.session = established.session
                    caller.session_until = time.monotonic() + _SESSION_AGE
                    yield caller.data(Frame(FrameType.PADDING))


def junk_handshakes(callers):
    for caller in itertools.cycle(callers):
        yield caller.init(secrets.token_bytes(len(caller.handshake.payload)))


def unfinished_frame(number):
    return fragments.split(Frame(FrameType.IP, 0, bytes(4096)), number)[:-1]


def shutoff_request(sender, recipient, *, forged):
    certificate, keys, _ = recipient.identity
    sent = sender.identity.sender.packet(PacketType.DATA, certificate.address, b"", time.time())
    evidence = Packet.decode(sent)._replace(**{"payload": b"never sent"} if forged else {})
    request = ShutoffRequest.sign(evidence, certificate, keys)
    return Frame(FrameType.REQUEST, AaOp.SHUTOFF, bytes(ID_SIZE) + request.encode())
