"""Reading and writing a name's certificates in DNS, as TXT records at `_apna.NAME`."""

import asyncio
import base64
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.tsig
import dns.update
from dns.name import Name
from dns.rdataclass import RdataClass
from dns.rdatatype import RdataType
from dns.rdtypes.ANY.TXT import TXT

from apnactl.dns.dnssec import Answer, BogusError, Validator
from apnactl.dns.transport import HEADER_SIZE, Client
from apnactl.errors import ProtocolError, UserError
from apnactl.runtime.inputs import read_secret
from apnactl.wire.certificate import Certificate

TTL = 60
MAX_ALIASES = MAX_CERTIFICATES = 8
UNSIGNED_TIMEOUT = 1.5  # some servers never answer a question for a type that they do not know

_PREFIX = b"v=apna1 "
_STRING_SIZE = 255  # the most bytes that a string of a TXT record holds
_UDP_SIZE = 1232  # small enough that no path fragments it
ANSWERS = (dns.rcode.NOERROR, dns.rcode.NXDOMAIN, dns.rcode.YXDOMAIN)


class RefusedError(UserError):
    """The name may have a record, but the answer cannot be trusted."""


class UnansweredError(UserError):
    """The DNS service gave no usable answer, so a later attempt may succeed."""


def owner_of(name: str) -> Name:
    try:
        return dns.name.from_text(f"_apna.{name}")
    except dns.exception.DNSException:
        raise UserError(f"{name} cannot have a record in DNS", "Use a shorter name") from None


def query_for(name: Name, kind: RdataType) -> dns.message.Message:
    query = dns.message.make_query(name, kind, want_dnssec=True, payload=_UDP_SIZE)
    query.flags |= dns.flags.CD  # we want bogus answers too, to say what is wrong
    return query


class QuerySession:
    """Sends and validates the queries of one look-up, and sends none of them twice."""

    def __init__(self, validator: Validator, client: Client) -> None:
        self._validator = validator
        self._client = client
        self._responses: dict[tuple[Name, RdataType], dns.message.Message] = {}

    @property
    def has_reached_service(self) -> bool:
        return self._client.has_answered

    async def certificates(self, name: str) -> tuple[list[Certificate], int]:
        """Returns the name's certificates, the latest to expire first, and their TTL."""
        try:
            owner, is_signed, ttl = owner_of(name), True, TTL
        except UserError:  # the prefix makes it too long to exist
            return [], 0
        for _ in range(MAX_ALIASES):
            with _bogus_as_refusal():
                is_signed &= await self._validator.is_in_signed_zone(owner, self.response)
            try:
                async with asyncio.timeout(None if is_signed else UNSIGNED_TIMEOUT):
                    rrset, link_is_signed, _ = await self.resolve(owner, RdataType.TXT)
            except (UserError, TimeoutError):
                if is_signed:
                    raise
                return [], 0  # an unsigned record would be refused, so a failure loses nothing
            is_signed &= link_is_signed
            ttl = min(ttl, rrset.ttl) if rrset else 0
            if rrset is None or rrset.rdtype == RdataType.TXT:
                return certificates_in(rrset or (), is_signed=is_signed), ttl
            owner = rrset[0].target
        if is_signed:
            raise RefusedError("its record is behind too many aliases", "Tell the zone's operator")
        return [], 0

    async def alias(self, name: Name) -> Answer:
        """Returns the name's own CNAME record. In an unsigned zone it sends no query for it."""
        with _bogus_as_refusal():
            if not await self._validator.is_in_signed_zone(name, self.response):
                return Answer(None, is_signed=False)
        return await self.resolve(name, RdataType.CNAME)

    async def signed_ancestors(self, name: Name) -> list[Name]:
        with _bogus_as_refusal():
            return await self._validator.signed_ancestors(name, self.response)

    async def resolve(self, name: Name, kind: RdataType) -> Answer:
        with _bogus_as_refusal():
            return await self._validator.resolve(name, kind, self.response)

    async def response(self, name: Name, kind: RdataType) -> dns.message.Message:
        """Returns the response before validation, with its signatures and proofs."""
        if (name, kind) not in self._responses:
            response = await _exchange(self._client, query_for(name, kind))
            if response.rcode() not in ANSWERS:
                raise _unanswered(f"answers {dns.rcode.to_text(response.rcode())}")
            self._responses[name, kind] = response
        return self._responses[name, kind]


@contextmanager
def _bogus_as_refusal() -> Iterator[None]:
    try:
        yield
    except BogusError as error:
        raise RefusedError(f"the answer is bogus: {error}", "Tell the zone's operator") from None


def certificates_in(records: Iterable[TXT], *, is_signed: bool) -> list[Certificate]:
    """Returns the certificates, the latest to expire first, in an order that all hosts share."""
    texts = sorted(b"".join(record.strings) for record in records)
    claims = [text for text in texts if text.startswith(_PREFIX)]
    if claims and not is_signed:
        remedy = "Its zone needs DNSSEC, under one of this host's trust anchors"
        raise RefusedError("its record is unsigned", remedy)
    found = []
    for text in claims:
        with suppress(ProtocolError):
            found.append(Certificate.from_text(text.decode(errors="replace")))
    if claims and not found:
        raise RefusedError("its record holds no certificate", "Tell the zone's operator")
    return sorted(found, key=lambda certificate: -certificate.expires)


def read_key(path: Path) -> dns.tsig.Key:
    """Reads a TSIG key, written as ALGORITHM:NAME:SECRET as for `nsupdate -y`."""
    try:
        algorithm, name, secret = read_secret(path, "a zone's `key_file`").strip().split(":")
        key = dns.tsig.Key(name, base64.b64decode(secret, validate=True), algorithm)
        if algorithm.lower().startswith("hmac-md5"):  # RFC 8945, section 6
            remedy = "Have the zone's operator make one of hmac-sha256"
            raise UserError(f"{path} holds an HMAC-MD5 key, which is too weak", remedy)
        if not (secret and algorithm.lower().startswith("hmac-")):
            raise ValueError
        dns.tsig.get_context(key)  # type: ignore[no-untyped-call]
    except (ValueError, NotImplementedError, dns.exception.DNSException):
        raise UserError(
            f"{path} holds no TSIG key", "Write it as hmac-sha256:NAME:BASE64"
        ) from None
    return key


def txt(text: str) -> TXT:
    """Returns the record that holds a text, cut into strings of the largest size."""
    data = text.encode()
    strings = [data[at : at + _STRING_SIZE] for at in range(0, len(data), _STRING_SIZE)]
    return TXT(RdataClass.IN, RdataType.TXT, strings)


async def replace(
    owner: Name, texts: Collection[str], zone: str, key: dns.tsig.Key, client: Client
) -> None:
    """Replaces the TXT records at `_apna.NAME` in one dynamic update, so it never lacks them."""
    name = owner.parent().to_text(omit_final_dot=True)
    update = dns.update.UpdateMessage(zone, keyring=key)
    # A server would drop a record beside an alias, or hide it below a cut, and report success.
    update.absent(owner, RdataType.CNAME)
    if texts:  # one that is hidden already can still be removed
        for depth in range(len(dns.name.from_text(zone)) + 1, len(owner) + 1):
            update.absent(owner.split(depth)[1], RdataType.NS)
    update.delete(owner, RdataType.TXT)
    for text in texts:
        update.add(owner, TTL, txt(text))
    remedy = (
        "Check `dns.zones`, the clock, and that the zone has a `server` or the AS relays updates"
    )
    try:
        # Two certificates are too long for plain UDP, where a forged answer would also end it.
        response = await _exchange(client, update, by_tcp=True)
    except UnansweredError as error:
        raise UserError(f"the update of {name} failed: {error.cause}", remedy) from None
    if response.rcode() == dns.rcode.YXRRSET:
        raise UserError(
            f"{owner} is an alias, or in a zone that {zone} delegates",
            "Remove its CNAME record, or add the zone that it is in to `dns.zones`",
        )
    if response.rcode() != dns.rcode.NOERROR:
        raise UserError(f"the update of {name} got {dns.rcode.to_text(response.rcode())}", remedy)
    if not response.had_tsig:  # not every supported version of dnspython checks this
        raise UserError(f"the answer to the update of {name} is not signed", remedy)


async def _exchange(
    client: Client, request: dns.message.Message, by_tcp: bool = False
) -> dns.message.Message:
    try:
        wire = request.to_wire()
        answer = await (client.exchange(wire, by_tcp=True) if by_tcp else client.ask(wire))
        if len(answer) == HEADER_SIZE and (rcode := answer[3] & 0xF):  # a relay cannot sign
            raise _unanswered(f"answers {dns.rcode.to_text(dns.rcode.Rcode(rcode))}")
        parse = partial(dns.message.from_wire, answer, request.keyring, request.mac)
        response = parse()
        # Of the two NSEC records at a cut, dnspython would keep only the last (RFC 4035, 5.3.2).
        response.authority = parse(one_rr_per_rrset=True).authority
    except OSError as error:
        raise _unanswered(f"is unreachable: {error.strerror or 'it does not answer'}") from None
    except dns.exception.DNSException as error:
        raise _unanswered(f"gives an answer that is unusable ({error})") from None
    if not request.is_response(response):
        raise _unanswered("answers another question")
    return response


def _unanswered(what: str) -> UnansweredError:
    return UnansweredError(f"the DNS service {what}", "Try again, or ask the AS's operator")
