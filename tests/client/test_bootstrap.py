"""A host's side of the handshake with the registry."""

import pytest

from apnactl.client.bootstrap import RefusedError, bootstrap
from apnactl.errors import UserError
from tests.support.memory import EPOCH


def test_a_prompt_grant_sets_the_clock(newcomer):
    newcomer.grant_delay = 0.5
    assert newcomer.enrol().clock_offset == pytest.approx(EPOCH, abs=0.26)


def test_a_slow_grant_is_kept_and_the_first_reply_of_the_ms_corrects_the_clock(newcomer):
    newcomer.grant_delay = 5
    host = newcomer.join()
    assert host.link.clock_offset == pytest.approx(EPOCH, abs=5.01)
    host.call(host.client.ping())
    assert host.link.clock_offset == pytest.approx(EPOCH, abs=0.01)
    assert host.bootstraps == []


def test_a_silent_registry_is_named_within_seconds(newcomer):
    newcomer.registry_is_up = False
    with pytest.raises(UserError, match=f"127.0.0.1:{newcomer.contact.port} is unreachable"):
        newcomer.enrol()
    assert 3 <= newcomer.isp.time <= 5


@pytest.mark.parametrize(
    ("token", "cause"), [(b"", "does not know this host's key"), (bytes(16), "the invitation")]
)
def test_a_refusal_names_the_credential(newcomer, token, cause):
    with pytest.raises(RefusedError, match=cause):
        newcomer.call(bootstrap(newcomer.contact, newcomer.key, token))
