"""All subscribers as a table, for billing systems and spreadsheets."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from apnactl.errors import UserError
from apnactl.isp.operator.desk import Desk, Row, act
from apnactl.isp.operator.subscribers import everyone, public_invitation
from apnactl.policy import Policy
from apnactl.services import imports, subscribers
from apnactl.store.records import Change, Subscriber
from apnactl.system import files, spreadsheets

_SUSPENDED = {"": None, "active": False, "suspended": True}
_PROGRESS_EVERY = 10_000

Progress = Callable[[str, int, int], None]  # the stage, what is done and about how much there is


def export(desk: Desk, out: BinaryIO) -> int:
    found = everyone(desk)
    rows = ((it.name, it.class_name, "suspended" if it.suspended else "active") for it in found)
    spreadsheets.write_table(out, ("name", "class", "state"), rows)
    return len(found)


def check(
    desk: Desk, file: BinaryIO, source: str, progress: Progress, *, inviting: bool
) -> tuple[list[Change], Row]:
    """What an import of this table would change. It raises if any row is bad, and names each."""
    data = spreadsheets.take(file, source)
    counts = dict.fromkeys(("added", "changed", "unchanged", "suspended", "resumed", "invited"), 0)
    changes, total, unix = [], data.count(b"\n"), time.time()
    with desk.store.snapshot():
        for number, change in enumerate(_changes_in(data, source, desk.store.policy)):
            known = desk.store.get(Subscriber, change.name)
            outcome = "added" if not known else "unchanged" if _is_as(known, change) else "changed"
            invite = inviting and not (known and (known.host_key or unix < known.token_expires))
            counts[outcome] += 1
            counts["invited"] += invite
            if change.suspended not in (None, bool(known and known.suspended)):
                counts["suspended" if change.suspended else "resumed"] += 1
            if invite or outcome != "unchanged":
                changes.append(change._replace(invite=invite))
            if not number % _PROGRESS_EVERY:
                progress("checking", number, total)
    return changes, dict(counts)


def apply(
    desk: Desk,
    changes: list[Change],
    source: str,
    reason: str,
    invitations: Path | None,
    progress: Progress,
) -> None:
    if invitations:
        changes = _invited(desk, changes, invitations)
    imports.commit(desk.store, changes, source, act(reason))
    done = 0
    for count in imports.apply_pending(desk.store, time.time()):
        progress("importing", done := done + count, len(changes))
    if any(change.suspended is not None for change in changes):
        desk.require_in_force()


def _invited(desk: Desk, changes: list[Change], path: Path) -> list[Change]:
    """The file comes first, since the store keeps only the tokens' hashes."""
    if path.exists():
        raise UserError(f"{path} exists, and may hold earlier invitations", "Name a new file")
    public, invited = public_invitation(desk), [it for it in changes if not it.invite]

    def rows() -> Iterator[tuple[str, str]]:
        for change in (it for it in changes if it.invite):
            token, token_hash = subscribers.new_token()
            invited.append(change._replace(token_hash=token_hash))
            yield change.name, public._replace(token=token).to_text()

    with files.replacing(path) as file:
        spreadsheets.write_table(file, ("name", "invitation"), rows())
    return invited


def _changes_in(data: bytes, source: str, policy: Policy) -> Iterator[Change]:
    first_line: dict[str, int] = {}
    problems = []
    for line, cells, problem in spreadsheets.read_table(data, source, "name", ("class", "state")):
        try:
            if problem:
                raise UserError(problem, "Correct it")
            change = _change_of(cells, policy)
            if (earlier := first_line.setdefault(change.name, line)) != line:
                raise UserError(f"{change.name!r} is on line {earlier} too", "Keep one")
        except UserError as error:
            problems.append(f"{source}, line {line}: {error}")
        else:
            yield change
    if problems:
        summary = f"{len(problems)} of the rows are bad, so nothing was imported"
        raise UserError("\n".join([*problems, summary]), "Correct them, and try again")


def _change_of(cells: dict[str, str], policy: Policy) -> Change:
    class_name, state = cells.get("class"), cells.get("state", "").lower()
    if state not in _SUSPENDED:
        raise UserError(f"{state[:40]!r} is not a state", "Use active or suspended")
    if all(column == cell.lower() for column, cell in cells.items()):
        raise UserError("this repeats the header", "Remove it")
    known = subscribers.known_class(policy, class_name) if class_name else None
    return Change(subscribers.canonical(cells["name"]), known, _SUSPENDED[state])


def _is_as(known: Subscriber, change: Change) -> bool:
    return change.class_name in (None, known.class_name) and change.suspended in (
        None,
        known.suspended,
    )
