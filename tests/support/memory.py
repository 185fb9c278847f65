"""Joins two transport endpoints in memory, under a clock that the test moves."""

import secrets
from collections import deque

from apnactl.base.clock import NEVER, Now
from apnactl.crypto.ephid import WELL_KNOWN_AA, Kind
from apnactl.crypto.primitives import SignatureKey
from apnactl.errors import ProtocolError
from apnactl.transport.endpoint import Endpoint
from apnactl.transport.handshake import NO_TOKEN, OutgoingHandshake
from apnactl.transport.identity import Credential, Identity
from apnactl.transport.initiator import Call
from apnactl.transport.responder import Listener
from apnactl.wire.certificate import Certificate, PrivateKeys
from apnactl.wire.descriptor import Descriptor, KeySet
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.packet import Address, Packet, PacketType

EPOCH = 1_800_000_000


class Certifier:
    """Stands in for an AS: it has a signed descriptor and issues certificates."""

    def __init__(self, aid, unix=EPOCH):
        self.aid, self.unix = aid, int(unix)
        self.signer = SignatureKey.generate()
        self.aa = self.credential(Kind.RECEIVE, ephid=WELL_KNOWN_AA)
        end = self.unix + 10**6
        key_set = KeySet(0, self.unix - 10**6, end, self.signer.public, b"\x09".ljust(32, b"\0"))
        unsigned = Descriptor(aid, 1, 1, end, False, 1468, (key_set,), self.aa.certificate)
        self.descriptor = unsigned.signed_by(SignatureKey.generate())

    def credential(self, kind, lifetime=10**5, ephid=None):
        keys, address = PrivateKeys.generate(), Address(self.aid, ephid or secrets.token_bytes(16))
        expires = self.unix + lifetime
        return Credential(
            Certificate.issue(self.signer, 0, kind, address, expires, keys.public), keys
        )

    def identity(self, kind, lifetime=10**5):
        return Identity.of(self.credential(kind, lifetime), bytes(16))


class Recorder:
    """An application that records its frames and why each connection ended."""

    def __init__(self):
        self.frames, self.connections, self.endings = [], [], []

    def frame_received(self, connection, frame, now):
        self.frames.append(frame.body)
        self.connections.append(connection)

    def connection_ended(self, connection, why, now):
        self.endings.append(why)


class Network:
    """Carries packets between a client in AS 1 and a server in AS 2."""

    def __init__(self):
        self.time = 0.0
        self.a, self.b = Certifier(1), Certifier(2)
        self.descriptors = {1: self.a.descriptor, 2: self.b.descriptor}
        self.sent = []  # time and packet, lost ones too
        self.rejections = []
        self.loses = lambda packet: False
        self.timers = []  # of other things than the two endpoints
        self._in_flight = deque()
        self.client, self.server = self.endpoint(), self.endpoint()
        self.published, self.serving = self.b.credential(Kind.RECEIVE), self.b.identity(Kind.SERVE)

    @property
    def now(self):
        return Now(self.time, EPOCH + self.time)

    def endpoint(self, **options):
        endpoint = Endpoint(self._in_flight.append, self.descriptors.get, lambda _: None, **options)
        endpoint.max_packet = 1468
        return endpoint

    def listen(self, application, published=None):
        published = published or self.published
        listener = Listener([published], lambda: self.serving, application)
        self.server.listeners[published.certificate.address.ephid] = listener
        return listener

    def deliver(self, packet):
        try:
            (self.server if packet.destination.aid == 2 else self.client).receive(packet, self.now)
        except ProtocolError as error:
            self.rejections.append(str(error))

    def run(self, seconds=0.0):
        """Delivers packets and fires timers until `seconds` have passed on the clock."""
        end = self.time + seconds
        for _ in range(100_000):
            timers = (self.client.run_timers, self.server.run_timers, *self.timers)
            deadline = min((timer(self.now) for timer in timers), default=NEVER)
            if self._in_flight:
                packet = Packet.decode(self._in_flight.popleft())
                self.sent.append((self.time, packet))
                if not self.loses(packet):
                    self.deliver(packet)
            elif deadline <= end:
                self.time = max(self.time, deadline)
            else:
                self.time = end
                return
        raise AssertionError("the timers never come to rest")

    def intercept(self):
        """Removes the packets that are in flight, and returns them."""
        packets = list(self._in_flight)
        self._in_flight.clear()
        return packets

    def times_of(self, kind, aid=1):
        return [time for time, p in self.sent if (p.type, p.source.aid) == (kind, aid)]

    def last(self, kind, aid=1):
        return [p for _, p in self.sent if (p.type, p.source.aid) == (kind, aid)][-1]


class Conversation(Network):
    """A network with a listening server, and a recorder at each end."""

    def __init__(self):
        super().__init__()
        self.at_client, self.at_server = Recorder(), Recorder()
        self.listener = self.listen(self.at_server)

    def dial(self, local=None, supply=None, **options):
        call = Call(local or self.a.identity(Kind.DATA), self.published.certificate, **options)
        self.connection = self.client.connect(call, self.at_client, self.now, supply)
        return self

    def say(self, body, seconds=0.0):
        self.connection.send(Frame(FrameType.IP, 17, body), self.now)
        self.run(seconds)

    def answer(self, body):
        self.at_server.connections[-1].send(Frame(FrameType.IP, 17, body), self.now)
        self.run()

    def init(self, local, token=NO_TOKEN, target=None):
        target = target or self.published.certificate
        payload = OutgoingHandshake(local, target, 1, token, self.now).payload
        return Packet(PacketType.INIT, local.address, target.address, payload, 0, 0)
