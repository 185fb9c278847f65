"""Reads an address and a time as a server's log writes them."""

import re
from contextlib import suppress
from datetime import datetime
from ipaddress import IPv6Address, ip_address
from typing import NamedTuple

from apnactl.errors import UserError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY = 86400

_WITH_PORT = (
    r"(?P<host>\S+) port (?P<port>\d{1,5})",  # sshd
    r"\[(?P<host>[^\]]+)\](?::(?P<port>\d{1,5}))?",
    r"\[?(?P<host>[^#\[\]]*\.\d+)[:#](?P<port>\d{1,5})\]?",
    r"(?P<host>[^#]+)(?:#(?P<port>\d{1,5}))?",  # BIND
)
_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?"
_ZONE = r" ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?[0-5]\d)?)?"
_TIMES = (
    rf"(?P<year>\d{{4}})[-/](?P<month>\d\d)[-/](?P<day>\d\d)(?:[t ]{_CLOCK}{_ZONE})?",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)t(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)"
    rf"(?:[.,](?P<fraction>\d{{1,9}}))?{_ZONE}",
    rf"(?P<day>\d\d?)[-/](?P<month>[a-z]{{3}})[-/](?P<year>\d{{4}})[: ]{_CLOCK}{_ZONE}",
    rf"(?:[a-z]{{3}} )?(?P<month>[a-z]{{3}}) (?P<day>\d\d?) {_CLOCK}{_ZONE}(?: (?P<year>\d{{4}}))?",
)


class Span(NamedTuple):
    """The Unix times that a written time can stand for, as logs cut off what is finer."""

    start: float
    end: float


def address_of(text: str) -> tuple[str, int | None]:
    """Returns the address, and the port if there is one."""
    for form in _WITH_PORT:
        if match := re.fullmatch(form, text.strip(), re.ASCII):
            with suppress(ValueError):
                address, port = ip_address(match["host"]), match["port"]
                if isinstance(address, IPv6Address):
                    address = address.ipv4_mapped or IPv6Address(int(address))
                if int(port or 0) < 65536:
                    return str(address), int(port) if port else None
    raise UserError(
        f"{text[:80]!r} is not an address",
        "Give it as the log has it, such as 198.19.0.7 or 198.19.0.7:40112",
    )


def time_of(text: str, unix: float) -> Span:
    """Reads a time. Without a zone it is local, and without a year it is the latest so far."""
    plain = " ".join(text.strip().strip("[]").lower().split())
    if match := re.fullmatch(r"@?(\d{9,10})(?:\.(\d{1,9}))?", plain, re.ASCII):
        # fail2ban writes a time that it knows to the second with ".0".
        return _span(int(match[1]), match[2] if match[2] != "0" else None, 1)
    for form in _TIMES:
        if match := re.fullmatch(form, plain, re.ASCII):
            fields, year = match.groupdict(), datetime.fromtimestamp(unix).year
            for each in [int(fields["year"])] if fields["year"] else range(year + 1, year - 5, -1):
                with suppress(ValueError, OverflowError, OSError):
                    span = _from_fields(fields, each)
                    if fields["year"] or span.start < unix + _DAY:
                        return span
    raise UserError(
        f"{text[:80]!r} is not a time",
        "Give it like 2027-01-02T10:15:00Z, as Unix seconds, or as nginx or syslog writes it",
    )


def _from_fields(fields: dict[str, str], year: int) -> Span:
    name, zone = fields["month"], fields["zone"] or ""
    month = int(name) if name.isdigit() else _MONTHS.index(name) + 1
    day, *clock = (int(fields[it] or 0) for it in ("day", "hour", "minute", "second"))
    moment = datetime.fromisoformat(
        "{:04}-{:02}-{:02}T{:02}:{:02}:{:02}".format(year, month, day, *clock)
        + ("Z" if zone.isalpha() else zone)
    )
    if moment.timestamp() != moment.replace(fold=1).timestamp():
        raise UserError(
            f"the clocks were changed around {moment}, so that is not one moment",
            "Add the zone's offset, such as +0100",
        )
    unit = 1 if fields["second"] else 60 if fields["hour"] else _DAY
    return _span(moment.timestamp(), fields["fraction"], unit)


def _span(whole: float, fraction: str | None, unit: float) -> Span:
    if fraction:
        whole, unit = whole + float(f"0.{fraction}"), 0.1 ** len(fraction)
    return Span(whole, whole + unit)
