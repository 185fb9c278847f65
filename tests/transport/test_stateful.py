"""Two endpoints, on a network that loses, repeats, reorders, damages and delays as it likes."""

import itertools

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from apnactl.base import limits
from apnactl.base.clock import NEVER
from apnactl.transport import timers
from apnactl.transport.early_data import EarlyDataGuard
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.packet import PacketType
from tests.support.memory import Conversation
from tests.transport.test_onetime import EphidSupply

# Outages that a new connection, and one that was in use, must outlive.
SURVIVED_AT_FIRST = limits.CONNECT_TIMEOUT - limits.MAX_RETRY_INTERVAL - 1
SURVIVED_LATER = limits.RESUME_TIMEOUT - 2 * limits.MAX_RETRY_INTERVAL
RECOVERY = limits.PING_AFTER + limits.PING_TIMEOUT + 2 * limits.MAX_RETRY_INTERVAL

MODES = ["early data", "plain", "one-time", "one-time both ways"]

places = st.integers(0, 15)
sizes = st.lists(st.sampled_from([8, 8, 1300, 3000]), min_size=1, max_size=3)


class BadNetwork(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        timers._random.seed(1)  # Hypothesis replays an example, and needs the same delays
        self.numbers = itertools.count()
        self.sealed = {}  # by the sender's AID, and the index and n or else the token
        self.net = Conversation()
        self.said, self.answered = set(), set()
        self.held = []  # on their way, until a rule delivers or loses them
        self.net.loses = self.hold

    def hold(self, packet):
        self.held.append(packet)
        return True

    @initialize(mode=st.sampled_from(MODES), inits=st.sampled_from([2, 1, 0]), warm=st.booleans())
    def start(self, mode, inits, warm):
        self.net.server.early_data = EarlyDataGuard(self.net.now)
        self.net.run(limits.EARLY_DATA_MEMORY)
        self.net.listener.supply = EphidSupply(2) if mode == "one-time both ways" else None
        supply = EphidSupply(1) if mode.startswith("one-time") else None
        self.options = {"early_data": mode == "early data", "supply": supply}
        self.dial()
        self.client_sends([8])
        for init in self.held[:1] * inits:
            self.net.deliver(init)
        if warm:
            self.network_recovers()

    def dial(self):
        self.net.dial(**self.options)
        self.must_last_until = self.net.time + SURVIVED_AT_FIRST

    def send(self, connection, size, record):
        body = next(self.numbers).to_bytes(4) * (size // 4)
        record.add(body)
        connection.send(Frame(FrameType.IP, 17, body), self.net.now)
        return body

    @rule(sizes=sizes)
    def client_sends(self, sizes):
        for size in sizes:
            self.send(self.net.connection, size, self.said)
        self.net.run()

    @rule(sizes=sizes)
    def server_sends(self, sizes):
        for connection, size in itertools.product(self.net.at_server.connections[-1:], sizes):
            self.send(connection, size, self.answered)
        self.net.run()

    @rule(order=st.lists(places, min_size=1, max_size=6))
    def some_arrive_in_any_order(self, order):
        for place in order:
            if self.held:
                self.net.deliver(self.held.pop(-1 - place % len(self.held)))
                self.net.run()

    @rule(again=st.booleans())
    def the_latest_arrive_together(self, again):
        for packet in [it for _, it in self.net.sent[-8:]] if again else self.held[-8:]:
            self.net.deliver(packet)
        self.net.run()

    @rule(place=places)
    def one_is_lost(self, place):
        del self.held[-1 - place : len(self.held) - place]

    @rule(place=st.integers(-16, 15))
    def an_early_or_a_late_one_is_replayed(self, place):
        self.net.deliver(self.net.sent[place % len(self.net.sent)][1])
        self.net.run()

    @rule(place=places, at=st.integers(0, 1500))
    def a_damaged_copy_is_refused(self, place, at):
        _, packet = self.net.sent[-1 - place % len(self.net.sent)]
        payload, refused = bytearray(packet.payload), len(self.net.rejections)
        payload[at % len(payload)] ^= 1
        self.net.deliver(packet._replace(payload=bytes(payload)))
        assert len(self.net.rejections) == refused + 1

    @rule(seconds=st.sampled_from([0.5, 1, 4, 6, 11, 61, 125, 165, 310]))
    def time_passes(self, seconds):
        self.net.run(seconds)

    @rule()
    def network_recovers(self):
        net, may_have_ended = self.net, self.net.time > self.must_last_until
        net.loses = lambda _: False
        self.client_sends([8])
        net.run(RECOVERY)
        if net.connection.ended:
            assert may_have_ended
            self.dial()
        question = self.send(net.connection, 3000, self.said)
        net.run()
        assert net.at_server.frames[-1] == question
        answer = self.send(net.at_server.connections[-1], 3000, self.answered)
        net.run()
        assert net.at_client.frames[-1] == answer
        net.loses, self.must_last_until = self.hold, net.time + SURVIVED_LATER

    @invariant()
    def nothing_is_delivered_twice_or_altered(self):
        for side, sent in ((self.net.at_server, self.said), (self.net.at_client, self.answered)):
            assert len(set(side.frames)) == len(side.frames)
            assert set(side.frames) <= sent

    @invariant()
    def no_nonce_seals_two_texts(self):
        """A session has one index and one key for each direction, and a token stands for an n."""
        for _, it in self.net.sent:
            if it.type in (PacketType.DATA, PacketType.DATA_OT):
                nonce = it.source.aid, it.payload[:8]
                assert self.sealed.setdefault(nonce, it.payload) == it.payload

    @invariant()
    def no_packet_mac_has_the_nonce_of_another(self):
        assert len({(it.source, it.time, it.ctr) for _, it in self.net.sent}) == len(self.net.sent)

    @invariant()
    def tables_are_bounded(self):
        for endpoint in (self.net.client, self.net.server):
            table, sessions, attempts = endpoint._table, 0, 0
            for connection in endpoint.connections:
                assert len(connection._sessions) <= limits.MAX_SESSIONS_PER_CONNECTION
                assert len(connection._queue) <= limits.MAX_QUEUED_FRAMES
                sessions += len(connection._sessions)
                attempts += len(getattr(connection, "_attempts", ()))
            assert attempts <= limits.ATTEMPT_LIFETIME / limits.RETRY_INTERVAL
            assert len(table.by_index) == sessions + attempts
            assert len(table.onetime.tokens) <= sessions * (2 * limits.TOKEN_WINDOW + 1)

    def teardown(self):
        if self.said:
            self.network_recovers()
            self.nothing_is_delivered_twice_or_altered()
            self.nothing_is_left_after_a_lost_close()
            self.no_nonce_seals_two_texts()
            assert self.sealed

    def nothing_is_left_after_a_lost_close(self):
        self.net.connection.close(self.net.now)
        self.net.run(limits.REJECT_AFTER + limits.RESUME_TIMEOUT)
        for endpoint in (self.net.client, self.net.server):
            table = endpoint._table
            tables = table.connections, table.starved, table.incoming._busy._counts, table.by_index
            assert not any((table.incoming, table.by_ends))
            assert not any((*tables, table.by_token, table.onetime.tokens, table.onetime.windows))
            assert endpoint.run_timers(self.net.now) == NEVER


TestBadNetwork = BadNetwork.TestCase
TestBadNetwork.settings = settings(
    max_examples=settings().max_examples // 4, stateful_step_count=25
)
