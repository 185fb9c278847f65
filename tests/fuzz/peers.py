"""Targets for what a stranger can send or publish."""

from apnactl.dns import as_records, records
from apnactl.wire import introduction
from tests.fuzz.target import joined, pieces_of, target
from tests.fuzz.wire import AS


@target(introduction.encode(2))
def as_introduction(data):
    assert introduction.encode(introduction.decode(data)) == data


@target(joined(*(it.encode() for it in as_records.texts_of(AS, b"a checklist"))))
def as_reverse_records(data):
    texts = (it.decode("latin-1") for it in pieces_of(data))
    found = as_records.read(AS.aid, (records.txt(it) for it in texts if it))
    assert found.descriptor in (None, AS)
    assert len(found.checklist) <= as_records.MAX_CHECKLIST
