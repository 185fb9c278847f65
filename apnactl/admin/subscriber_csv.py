"""Importing and exporting all subscribers as CSV, for billing systems and spreadsheets."""

import itertools
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeVar

from apnactl.admin.context import AdminContext, Progress
from apnactl.admin.subscribers import public_invitation
from apnactl.control.audit import Act
from apnactl.control.subscribers import accounts, imports
from apnactl.errors import UserError
from apnactl.policy import Policy
from apnactl.runtime import files, spreadsheets
from apnactl.runtime.spool import Spool
from apnactl.store.records import Change, Subscriber

_SUSPENDED = {"": None, "active": False, "suspended": True}
_OUTCOMES = "added", "changed", "unchanged", "suspended", "resumed", "invited"
_PROGRESS_EVERY = 10_000

T = TypeVar("T")
Spooled = TypeVar("Spooled", bound=tuple[object, ...])


class _Entry(NamedTuple):
    place: str  # the key in the store; sorting by it groups duplicates and speeds up writes
    line: int
    change: Change


class _RowError(NamedTuple):
    line: int
    text: str


class _Invitation(NamedTuple):
    line: int
    name: str
    token: bytes


def export(context: AdminContext, out: BinaryIO) -> None:
    found = context.in_order(Subscriber, "name")
    rows = ((it.name, it.class_name, "suspended" if it.suspended else "active") for it in found)
    spreadsheets.write_table(out, ("name", "class", "state"), rows)


class Import(ExitStack):
    """The import of one table into the store, in constant memory: first `check`, then `apply`."""

    def __init__(self, context: AdminContext, source: str, progress: Progress) -> None:
        super().__init__()
        self.counts = dict.fromkeys(_OUTCOMES, 0)
        self._context = context
        self._source = source
        self._progress = progress
        self._problems = self._spool(_RowError)
        self._changes = self._spool(_Entry)
        self._invitations = self._spool(_Invitation)

    def check(self, rows: Iterable[spreadsheets.Row], *, inviting: bool) -> Iterator[str]:
        """Works out the changes. If rows are bad, it yields a message for each and then raises."""
        with self._spool(_Entry) as entries, self._context.store.snapshot():
            self._read(rows, entries)
            counted = self._counting("checking", entries, len(entries))
            for _, alike in itertools.groupby(counted, lambda it: it.place):
                self._compare(first := next(alike), inviting)
                for other in alike:  # noqa: B031, since only the first was consumed
                    cause = f"{other.change.name!r} is on line {first.line} too"
                    self._problems.add(_RowError(other.line, str(UserError(cause, "Keep one"))))
        if self._problems:
            yield from (f"{self._source}, line {line}: {text}" for line, text in self._problems)
            summary = f"{len(self._problems)} of the rows are bad, so nothing was imported"
            raise UserError(summary, "Correct them, and try again")

    def apply(self, reason: str, invitations: Path | None) -> None:
        store, counts = self._context.store, self.counts
        if invitations:  # first, since the store keeps only the tokens' hashes
            self._write_invitations(invitations)
        outcomes = ", ".join(f"{count} {outcome}" for outcome, count in counts.items() if count)
        subject = f"{len(self._changes)} subscribers from {self._source}: {outcomes or 'no rows'}"
        imports.commit(store, (it.change for it in self._changes), subject, Act.of_the_user(reason))
        done = 0
        for count in imports.apply_pending(store, time.time()):
            self._progress("importing", done := done + count, len(self._changes))
        if counts["suspended"] or counts["resumed"]:
            self._context.require_synced()

    def _read(self, rows: Iterable[spreadsheets.Row], entries: Spool[_Entry]) -> None:
        store, policy = self._context.store, self._context.store.policy
        for line, cells, problem in self._counting("reading", rows, None):
            try:
                if problem:
                    raise UserError(problem, "Correct it")
                change = change_of(cells, policy)
            except UserError as error:
                self._problems.add(_RowError(line, str(error)))
            else:
                entries.add(_Entry(store.place_of(Subscriber, change.name), line, change))

    def _compare(self, entry: _Entry, inviting: bool) -> None:
        change = entry.change
        known = self._context.store.get(Subscriber, change.name)
        outcome = _outcome(known, change)
        self.counts[outcome] += 1
        if change.suspended not in (None, bool(known and known.suspended)):
            self.counts["suspended" if change.suspended else "resumed"] += 1
        if inviting and not (known and (known.host_key or time.time() < known.token_expires)):
            token, token_hash = accounts.new_token()
            self.counts["invited"] += 1
            self._invitations.add(_Invitation(entry.line, change.name, token))
            self._changes.add(entry._replace(change=change._replace(token_hash=token_hash)))
        elif outcome != "unchanged":
            self._changes.add(entry)

    def _write_invitations(self, path: Path) -> None:
        if path.exists():
            raise UserError(f"{path} exists, and may hold earlier invitations", "Name a new file")
        public = public_invitation(self._context)
        rows = ((it.name, public._replace(token=it.token).to_text()) for it in self._invitations)
        with files.replacing(self._context.check_output(path)) as file:
            spreadsheets.write_table(file, ("name", "invitation"), rows)

    def _counting(self, stage: str, items: Iterable[T], total: int | None) -> Iterator[T]:
        for number, item in enumerate(items):
            if not number % _PROGRESS_EVERY:
                self._progress(stage, number, total)
            yield item

    def _spool(self, kind: type[Spooled]) -> Spool[Spooled]:
        """Returns a spool that sorts its rows by their first two fields."""
        return self.enter_context(Spool(kind, lambda it: it[:2], self._context.config.state_dir))


def read_rows(
    file: BinaryIO, source: str, encoding: str | None = None
) -> Iterator[spreadsheets.Row]:
    return spreadsheets.read_table(file, source, "name", ("class", "state"), encoding)


def change_of(cells: dict[str, str], policy: Policy) -> Change:
    class_name, state = cells.get("class"), cells.get("state", "").lower()
    if state not in _SUSPENDED:
        raise UserError(f"{state[:40]!r} is not a state", "Use active or suspended")
    if all(column == cell.lower() for column, cell in cells.items()):
        raise UserError("this repeats the header", "Remove it")
    known = accounts.known_class(policy, class_name) if class_name else None
    return Change(accounts.canonical(cells["name"]), known, _SUSPENDED[state])


def _outcome(known: Subscriber | None, change: Change) -> str:
    if known is None:
        return "added"
    keeps_class = change.class_name in (None, known.class_name)
    keeps_state = change.suspended in (None, known.suspended)
    return "unchanged" if keeps_class and keeps_state else "changed"
