from tests.faults.kills import DAEMONS, survived


def test_no_kind_of_daemon_forgets_a_promise_or_repeats_a_nonce_when_it_is_killed():
    counts, broken = survived(DAEMONS, times=2, seed=3)
    assert broken == {}
    assert counts["kills at work"] + counts["kills around a start"] == 2 * len(DAEMONS)
    checked = "enrolments", "shutoffs", "packets after a shutoff", "IVs", "ephemeral keys"
    nonces = (f"{kind} nonces" for kind in ("packet", "session", "CTRL", "bootstrap"))
    assert [name for name in (*checked, *nonces) if not counts[name]] == []
