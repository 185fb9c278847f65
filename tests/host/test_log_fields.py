import time

import pytest

from apnactl.errors import UserError
from apnactl.host.log_fields import address_of, time_of

NOW = 1798884900  # 2027-01-02T10:15:00Z


@pytest.fixture(autouse=True)
def in_central_europe():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("text", "port"),
    [
        *((it, None) for it in ("198.19.0.7", "[198.19.0.7]", "::ffff:198.19.0.7")),
        *((it, 80) for it in ("198.19.0.7:80", "[198.19.0.7]:80", "[::FFFF:c613:7]:80")),
        *((it, 80) for it in ("198.19.0.7 port 80", "198.19.0.7#80", "::ffff:198.19.0.7:80")),
    ],
)
def test_the_forms_of_an_address(text, port):
    assert address_of(text) == ("198.19.0.7", port)


def test_the_last_group_of_an_ipv6_address_is_no_port():
    assert address_of("fd00::c613:80") == ("fd00::c613:80", None)
    assert address_of("[fd00::198.19.0.7]:80") == ("fd00::c613:7", 80)


@pytest.mark.parametrize("text", ["", "198.19.0", "198.19.0.7:65536", "a.example", "1.2.3.4; id"])
def test_what_is_no_address(text):
    with pytest.raises(UserError, match="is not an address"):
        address_of(text)


@pytest.mark.parametrize(
    "text",
    [
        *("2027-01-02T10:15:00Z", "2027-01-02T11:15:00", "2027-01-02 05:15:00-05:00"),
        *("2027-01-02 10:15:00 UTC", "20270102T101500Z", "1798884900", "@1798884900"),
        *("1798884900.0", "[02/Jan/2027:12:15:00 +0200]", "2027/01/02 11:15:00"),
        *("Jan  2 11:15:00", "Jan 02 10:15:00 +0000", "Sat Jan  2 10:15:00 UTC 2027"),
    ],
)
def test_the_forms_of_a_time(text):
    assert time_of(text, NOW) == (NOW, NOW + 1)


def test_a_time_spans_what_the_log_cut_off():
    assert time_of("2027-01-02T10:15Z", NOW) == (NOW, NOW + 60)
    for text in ("2027-01-02 11:15:00,25", "1798884900.25"):
        assert [it - NOW for it in time_of(text, NOW)] == pytest.approx([0.25, 0.26], abs=1e-5)


def test_syslogs_december_is_last_years():
    assert time_of("Dec 31 11:15:00", NOW).start == NOW - 2 * 86400


@pytest.mark.parametrize("text", ["", "nan", "12", "2027-02-30", "Foo 2 10:15:00", "0000-01-01"])
def test_what_is_no_time(text):
    with pytest.raises(UserError, match="is not a time"):
        time_of(text, NOW)


def test_an_hour_that_came_twice_needs_its_zone():
    with pytest.raises(UserError, match="clocks were changed"):
        time_of("Oct 25 02:30:00", NOW)
