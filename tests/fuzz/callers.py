"""Targets for the fields of a server's log line."""

from apnactl.host import log_fields
from tests.fuzz.target import as_argument, no_refusal, target


@target(b"198.19.0.7:80", b"[fd00::c613:7]:80", b"::ffff:198.19.0.7 port 22", b"198.19.0.7#53")
def logged_address(data):
    address, _ = log_fields.address_of(as_argument(data))
    with no_refusal():
        assert log_fields.address_of(address) == (address, None)


@target(
    b"2027-01-02T10:15:00.5+01:00",
    b"20270102T101500Z",
    b"1798884900.25",
    b"[02/Jan/2027:10:15:00 +0000]",
    b"Jan  2 10:15:00",
)
def logged_time(data):
    start, end = log_fields.time_of(as_argument(data), 1798884900)
    assert start <= end
