"""A short run of what `scripts/differential` does at length."""

from itertools import product

from apnactl.router import layout
from apnactl.wire.encapsulation import encapsulate
from apnactl.wire.packet import Address, Packet, PacketType
from benchmarks.router.testbed import FIRST_HOST, INSIDE, INSIDE_ADDRESS
from tests.differential.rig import GRACE, rig_at
from tests.differential.run import agreed

PROTOCOL, UDP, GRE = 23, 17, 47  # its offset in a frame, and its values
VERDICTS = set(layout.verdicts()) - {
    "internal_error",
    "lost",
}  # only a helper or a driver leads there
ABOUT_THE_SENDER = {"wrong_address", "bad_mac", "blocked_pair", "blocked_call", "rate_limited"}
WANTED = {
    (None, "pass"),
    *product(["egress"], VERDICTS - {"bypass", "wrong_destination_aid", "bad_hop_tag"}),
    *product(["ingress"], VERDICTS - ABOUT_THE_SENDER),
    # Forwarded from each kind of port, and from each encapsulation to each.
    *product(["inside", "both"], ["egress"], [UDP, GRE], [UDP, GRE]),
    *product(["outside", "both"], ["ingress"], [UDP, GRE], [UDP, GRE]),
}


def test_the_program_agrees_with_the_model_on_cases_that_reach_every_verdict():
    reached = set()
    for seed in range(5):  # one is enough, unless a stall of the machine changes its course
        for side, frame, outcome in agreed(seed, count=12_000):
            reached.add((outcome.direction, outcome.verdict))
            if outcome.verdict == "forwarded" and frame[12:14] == outcome.frame[12:14]:  # no tag
                reached.add((side, outcome.direction, frame[PROTOCOL], outcome.frame[PROTOCOL]))
        if reached == WANTED:
            break
    assert reached == WANTED


def test_forwarding_without_the_daemon_ends_even_if_that_is_due_at_time_zero():
    anyone = Address(1, bytes(16))
    packet = Packet(PacketType.DATA, anyone, anyone, b"", 0, 0).encode()
    frame = INSIDE.ethernet_in + encapsulate(packet, FIRST_HOST, INSIDE_ADDRESS).encode()
    with rig_at(2**32 - GRACE) as rig:
        rig.follow()
        rig.now += 2 * GRACE
        while not (outcome := rig.compare("inside", frame)):
            pass
        assert outcome.verdict == "out_of_sync"
