"""What a link sends, and what it drops to keep a slow device's queue short."""

import errno
import socket
from contextlib import closing, suppress

import pytest

from apnactl.dataplane.codel import BULK_SIZE, SHORT_QUEUE, QueueControl
from apnactl.linux import datagrams
from apnactl.wire.encapsulation import GRE_HEADER
from tests.support.loopback import FakeTun, Port, settle
from tests.support.speedups import alike

FULL, SMALL = bytes(1460), bytes(BULK_SIZE - len(GRE_HEADER))


class SlowLink(FakeTun):
    """A link whose packets stay in its socket's queue until the test takes them out."""

    def __init__(self, version):
        super().__init__()
        self.link, self.time = version.Link(True), 1.0
        self.link.connect(self.fd, ("127.0.0.1", 0), bytes(16))  # this socket ignores the address

    def dropped(self, packets, backs_off=True):
        self.link.send(packets, backs_off, self.time)
        _, unsent, congested = self.link.take_counts()
        assert not unsent
        return congested

    def tick(self, packets, backs_off=True):
        """Lets one packet leave in 10 ms, and returns how many of the new ones are dropped."""
        self.time += 0.01
        with suppress(BlockingIOError):
            self.kernel.recv(2048)
        return self.dropped(packets, backs_off)


@pytest.fixture
def slow(version):
    with closing(SlowLink(version)) as link:
        yield link


@pytest.mark.parametrize("coalesces", [False, True])
@pytest.mark.parametrize("loopback", ["127.0.0.1", "::1"])
def test_batches_arrive_whole_in_order_and_by_sender(version, coalesces, loopback):
    with Port(loopback) as outlet, Port(loopback) as sink:
        if coalesces:
            datagrams.enable_gro(sink)
        link, packets = version.Link(False), [n.to_bytes(100) for n in range(70)] + [b"short"]
        link.connect(outlet.fileno(), sink.address, bytes(16))
        link.send(packets, False, 0)
        sink.sendto(b"", sink.address)
        settle()
        forwarder = version.Forwarder(link)
        turns = [forwarder.receive(sink.fileno(), False, (-1, 0), 0) for _ in range(3)]
        expected = [(GRE_HEADER + it, outlet.address) for it in packets] + [(b"", sink.address)]
    assert [it for _, left in turns for it in left] == expected
    assert (turns[-1], link.take_counts()) == ((0, []), (71, 0, 0))


def test_packets_that_are_too_large_do_not_cost_the_smaller_one_after_them(slow):
    slow.device.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
    slow.link.send([bytes(9000)] * 2, False, 0)
    assert (slow.link.take_counts(), slow.link.error) == ((0, 2, 0), errno.EMSGSIZE)
    slow.link.send([bytes(9000), bytes(9000), SMALL], False, 0)
    assert (slow.link.take_counts(), slow.link.error) == ((1, 2, 0), 0)
    assert slow.take() == [GRE_HEADER + SMALL]


def test_a_link_that_is_disconnected_sends_nothing(slow):
    slow.link.disconnect()
    slow.link.send([FULL, SMALL], False, 0)
    assert (slow.take(), slow.link.take_counts()) == ([], (0, 2, 0))


def test_a_short_queue_and_a_burst_that_drains_lose_nothing(slow):
    assert not any(slow.tick([FULL]) for _ in range(100))
    assert not slow.tick([FULL] * 40)
    slow.take()
    assert not any(slow.tick([FULL]) for _ in range(100))


def test_a_standing_queue_gets_drops_ever_faster_until_it_is_short(slow):
    slow.tick([FULL] * 30)
    drops = [slow.tick([FULL]) for _ in range(100)]
    ticks = [tick for tick, count in enumerate(drops) if count]
    assert ticks[0] >= 5
    assert ticks[1] - ticks[0] > ticks[-1] - ticks[-2]
    assert max(drops) == 1
    assert datagrams.queued_bytes(slow.fd) <= 2 * SHORT_QUEUE
    assert not any(drops[-10:])


def test_a_sender_that_would_not_back_off_loses_only_what_would_be_stale(slow):
    slow.tick([FULL] * 30, backs_off=False)
    assert not any(slow.tick([FULL], backs_off=False) for _ in range(100))
    assert sum(slow.tick([FULL] * 3, backs_off=False) for _ in range(100)) > 150
    assert 40 < len(slow.take()) < 65  # half a second's worth


def test_small_packets_are_never_dropped(slow):
    slow.tick([FULL] * 30)
    while slow.tick([FULL] * 3) < 3:
        pass
    assert (slow.dropped([SMALL] * 2), slow.dropped([FULL, FULL, SMALL])) == (0, 2)
    assert slow.take()[-3:] == [GRE_HEADER + SMALL] * 3


def test_both_versions_drop_the_same_packets():
    def play(version):
        with closing(SlowLink(version)) as slow:
            for tick in range(600):
                yield slow.tick([FULL] * (tick // 50 % 4), backs_off=tick % 250 < 200)

    assert set(alike(play)) >= {0, 1, 3}


def test_the_first_long_queue_is_no_reason_to_drop_until_its_delay_is_known():
    assert QueueControl().packets_to_drop(10**7, 64, True, 1.0) == 0
