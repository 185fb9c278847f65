"""Targets for what a stranger can send or publish, and for the messages about blocks."""

from apnactl.crypto.ephid import Kind
from apnactl.dns import as_records, records
from apnactl.wire import introduction
from apnactl.wire.blocks import (
    Blocked,
    LinkRequest,
    PassRequest,
    decode_destination,
    encode_destination,
)
from apnactl.wire.certificate import Certificate
from tests.fuzz.target import joined, pieces_of, target
from tests.fuzz.wire import AS, END, KEYS, PACKET, SIGNER
from tests.support.memory import EPOCH

PUBLISHED = Certificate.issue(SIGNER, 0, Kind.RECEIVE, PACKET.destination, END, KEYS.public)


@target(introduction.encode(2))
def as_introduction(data):
    assert introduction.encode(introduction.decode(data)) == data


@target(joined(*(it.encode() for it in as_records.texts_of(AS, b"a checklist"))))
def as_reverse_records(data):
    texts = (it.decode("latin-1") for it in pieces_of(data))
    found = as_records.read(AS.aid, (records.txt(it) for it in texts if it))
    assert found.descriptor in (None, AS)
    assert len(found.checklist) <= as_records.MAX_CHECKLIST


@target(LinkRequest.sign([(PUBLISHED, KEYS)] * 2, 1).encode())
def link_request(data):
    request = LinkRequest.decode(data)
    assert request.encode() == data
    request.verify(1, {AS.aid: AS}.get, EPOCH)
    assert set(request.certificates) == {PUBLISHED}


@target(
    joined(
        PassRequest(PUBLISHED.address, [bytes(16)]).encode(),
        Blocked(EPOCH, [bytes(16)]).encode(),
        encode_destination([(bytes(16), EPOCH)]),
    )
)
def block_messages(data):
    passes, blocked, destination, *_ = (*pieces_of(data), b"", b"")
    assert PassRequest.decode(passes).encode() == passes
    assert blocked.startswith(Blocked.decode(blocked).encode())
    assert destination.startswith(encode_destination(decode_destination(destination)))
