"""The cache of other ASes' descriptors, in front of a real MS."""

import asyncio

import pytest

from apnactl.client.descriptor_cache import REFRESH_AFTER, DescriptorCache
from apnactl.client.verifier import Verifier
from apnactl.control.peers import trust
from apnactl.crypto.ephid import Kind
from apnactl.crypto.primitives import SignatureKey
from apnactl.errors import UserError
from apnactl.wire.control import Op, RetryReason, Status
from tests.support.memory import EPOCH, Certifier

BUSY = Status.TRY_LATER, bytes([RetryReason.BUSY])


@pytest.fixture
def peer(host):
    made = Certifier(2)
    trust.trust(host.isp.store, made.descriptor, EPOCH)
    return made


@pytest.fixture
def cache(host):
    return DescriptorCache(host.client)


def requests(host):
    return len(host.times_of(Op.DESCRIPTOR))


def test_one_request_serves_concurrent_and_later_verifications(host, peer, cache):
    certificate = peer.credential(Kind.RECEIVE).certificate
    assert not cache.is_valid(certificate)

    async def twice():
        await asyncio.gather(cache.verify(certificate), cache.verify(certificate))

    host.call(twice())
    host.call(cache.verify(certificate))
    assert (cache.is_valid(certificate), requests(host)) == (True, 1)


def test_a_certificate_from_another_signer_is_refused(host, peer, cache):
    with pytest.raises(UserError, match="current certificate"):
        host.call(cache.verify(Certifier(2).credential(Kind.RECEIVE).certificate))
    assert cache.get(2) == peer.descriptor


def test_an_untrusted_as_is_named_with_the_remedy(host, cache):
    with pytest.raises(UserError, match=r"no valid descriptor of AS 0\.0\.0\.2.*trust add"):
        host.call(cache.fetch(2))


def test_try_later_is_not_reported_as_a_missing_descriptor(host, peer, cache):
    host.answers[Op.DESCRIPTOR] = BUSY
    with pytest.raises(UserError, match="too many requests") as info:
        host.call(cache.verify(peer.credential(Kind.RECEIVE).certificate))
    assert "trust add" not in str(info.value)


@pytest.mark.parametrize("is_silent", [False, True])
def test_a_failed_refresh_keeps_the_descriptor_and_is_retried_after_a_minute(
    host, peer, cache, is_silent
):
    host.call(cache.fetch(2))
    host.advance(REFRESH_AFTER)
    host.ms_is_up = not is_silent
    host.answers = {} if is_silent else {Op.DESCRIPTOR: BUSY}
    host.soon(cache.get, 2)
    host.advance(50)
    before = requests(host)
    assert host.soon(cache.get, 2) == peer.descriptor
    assert requests(host) == before > 1
    host.advance(20)
    assert host.soon(cache.get, 2) == peer.descriptor
    assert requests(host) == before + 1


def test_a_descriptor_that_the_as_no_longer_trusts_goes_at_the_next_refresh(host, peer, cache):
    host.call(cache.fetch(2))
    trust.distrust(host.isp.store, 2)
    host.advance(REFRESH_AFTER)
    assert host.soon(cache.get, 2) == peer.descriptor
    assert cache.get(2) is None


def test_an_older_serial_does_not_replace_a_newer_one(host, cache):
    root, template = SignatureKey.generate(), Certifier(2).descriptor
    fetched = []
    for serial in (5, 4, 6):
        descriptor = template._replace(serial=serial).signed_by(root)
        host.answers[Op.DESCRIPTOR] = Status.DONE, descriptor.encoded
        fetched.append(host.call(cache.fetch(2)).serial)
    assert fetched == [5, 5, 6]


def test_the_descriptor_of_another_as_is_not_taken(host, cache):
    host.answers[Op.DESCRIPTOR] = Status.DONE, Certifier(3).descriptor.encoded
    with pytest.raises(UserError, match="no valid descriptor"):
        host.call(cache.fetch(2))
    assert cache.get(2) is cache.get(3) is None


def test_fetches_for_one_as_are_rate_limited(host, peer, cache):
    for _ in range(4):
        host.call(cache.fetch(2))
    with pytest.raises(UserError, match="too often"):
        host.call(cache.fetch(2))
    host.advance(1)
    assert host.call(cache.fetch(2)) == peer.descriptor


def test_the_resolvers_verifier_waits_until_it_is_started(host, peer, cache):
    verifier = Verifier()
    verifying = host.start(verifier.verify(peer.credential(Kind.RECEIVE).certificate))
    assert (verifier.is_ready, verifying.done()) == (False, False)
    verifier.start(cache)
    host.advance(0)
    assert (verifying.result(), verifier.now()) == (None, host.client.now())
