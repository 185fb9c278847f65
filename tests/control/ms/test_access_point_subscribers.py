"""What a provider does for a subscriber that is an access point."""

import pytest

from apnactl.control.aa import sanctions
from apnactl.runtime.shipped import shipped
from apnactl.store.records import Report, Strike
from apnactl.wire.control import Op, Status, decode_strikes
from tests.support.labs import TOPOLOGIES
from tests.support.memory import EPOCH


def strike(isp, name, count):
    strikes = [(number.to_bytes(16), number % 50 + 2) for number in range(1, count + 1)]
    with isp.store.transaction():
        for ephid, aid in strikes:
            sanctions.strike(isp.store, name, Strike(ephid, aid, EPOCH))
    return strikes


def test_a_subscriber_can_list_its_own_strikes_page_by_page(isp):
    alice, bob = isp.customer(), isp.customer("bob", "198.51.100.11")
    given = strike(isp, "alice", 50)

    def after(ephid, customer=alice):
        return decode_strikes(customer.ask(Op.STRIKES, ephid).body)

    assert after(bytes(16)) == given[:48]
    assert after(given[47][0]) == given[48:]
    assert after(given[49][0]) == after(bytes(16), bob) == []
    assert alice.ask(Op.STRIKES, bytes(15)).status == Status.MALFORMED


@pytest.mark.parametrize(
    "path", [shipped("policies") / "residential.toml", TOPOLOGIES / "policies/access-point.toml"]
)
def test_one_guests_burst_of_strikes_only_calls_for_an_operator(isp, path):
    isp.apply(path.read_text())
    ap = isp.customer("ap", class_name="access-point")
    strike(isp, "ap", 400)  # all the EphIDs that a guest gets at once
    assert [len(ap.issue(count=6)) for _ in range(20)] == [6] * 20
    assert [ap.ask(Op.ISSUE_BARE, b"\x40").status for _ in range(20)] == [Status.DONE] * 20
    assert [it.subject for it in isp.store.scan(Report)] == ["ap"]
