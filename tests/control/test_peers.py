import pytest

from apnactl.control.keys import authority
from apnactl.control.peers import trust
from apnactl.crypto.primitives import SignatureKey
from apnactl.errors import UserError
from tests.support.memory import EPOCH, Certifier


def test_the_first_descriptor_pins_the_root_and_serials_never_go_back(isp):
    root, unsigned = SignatureKey.generate(), Certifier(2).descriptor
    first, second = (unsigned._replace(serial=n).signed_by(root) for n in (1, 2))
    trust.trust(isp.store, first, EPOCH)
    trust.trust(isp.store, second, EPOCH)
    for descriptor, unix, cause in (
        (first, EPOCH, "serial 2 of AS 0.0.0.2 is newer"),
        (unsigned._replace(serial=3).signed_by(isp.root), EPOCH, "pinned to another root key"),
        (second, second.not_after, "has expired"),
        (authority.own_descriptor(isp.store), EPOCH, "is this AS"),
    ):
        with pytest.raises(UserError, match=cause):
            trust.trust(isp.store, descriptor, unix)
    assert trust.descriptor_of(isp.store, 2) == second


def test_senders_use_the_newest_key_set_in_use_and_verifiers_any_that_is_valid():
    descriptor = Certifier(2).descriptor
    old, new = (
        descriptor.key_sets[0]._replace(id=n, use_from=EPOCH + start, not_after=EPOCH + end)
        for n, start, end in ((1, 0, 20), (2, 10, 30))
    )
    both = descriptor._replace(key_sets=(new, old))
    assert [both.current_key_set(EPOCH + t) for t in (-1, 9, 10, 30)] == [None, old, new, None]
    assert [len(both.accepted_key_sets(EPOCH + t)) for t in (-1, 19, 20, 30)] == [2, 2, 1, 0]


def test_the_root_key_is_needed_only_when_the_descriptor_changes(isp):
    profile = authority.Profile(1, 64496, False, 1468)
    assert authority.is_published(isp.store, profile)
    changed = authority.publish(isp.store, profile._replace(prefers_udp=True), isp.root, EPOCH)
    assert (changed.serial, changed.prefers_udp) == (EPOCH, True)
    assert authority.own_descriptor(isp.store) == changed
