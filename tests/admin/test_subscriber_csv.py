"""`subscriber import` and `export`."""

import csv
import io

import pytest

from apnactl.control.subscribers import accounts, imports
from apnactl.errors import UserError
from apnactl.runtime import spool
from apnactl.store.records import ImportBatch, Subscriber
from apnactl.wire.bootstrap import Method, Request
from apnactl.wire.invitation import Invitation
from tests.support.labs import cli

NONE = dict.fromkeys(("added", "changed", "unchanged", "suspended", "resumed", "invited"), 0)
MANY = "name\n" + "".join(f"customer {number}\n" for number in range(2500))


def listed(sh):
    return [(it["name"], it["class"], it["state"]) for it in sh.json("subscriber", "list")]


def test_what_a_spreadsheet_saves_is_imported_and_a_dry_run_is_not(sh):
    sh("policy", "apply", "-", stdin="[classes.gold]")
    table = "Customers 2026\r\n\r\nPlan;NAME;Class;State\r\n"
    table += "x;Zoë;Gold;\r\n;;;\r\ny;Müller, J.;;Suspended\r\n"
    counts = NONE | {"added": 2, "suspended": 1}
    assert sh.json("subscriber", "import", "-", "--dry-run", stdin=table.encode("utf-16")) == counts
    assert listed(sh) == []
    assert (
        sh.json("subscriber", "import", "-", "--encoding=cp1252", stdin=table.encode("cp1252"))
        == counts
    )
    assert listed(sh) == [("Müller, J.", "default", "suspended"), ("Zoë", "gold", "new")]
    again = 'name,state\nZoë,active\n"Müller, J.",active\n'
    assert sh.json("subscriber", "import", "-", stdin=again) == NONE | {
        "changed": 1,
        "unchanged": 1,
        "resumed": 1,
    }
    assert [entry["action"] for entry in sh.json("as", "audit")][-2:] == ["import", "resume"]


def test_every_bad_row_is_named_and_nothing_is_imported(sh):
    table = "name,class,state\ngood,,\n,default,\ngood,,\na,tin,\nb,,asleep\nc,,,extra\n"
    done = cli("subscriber", "import", "-", "--config", sh.config, stdin=table)
    *rows, summary = done.stderr.splitlines()
    causes = ["cannot be a subscriber's name", "on line 2 too", "no class 'tin'", "not a state", ""]
    for number, (row, cause) in enumerate(zip(rows, causes, strict=True), 3):
        assert row.startswith(f"standard input, line {number}: ")
        assert cause in row
    assert summary.startswith("error: 5 of the rows are bad")
    assert listed(sh) == []


def test_an_export_runs_no_formula_and_imports_back_unchanged(sh):
    names = ["=1+1", "+49 30", "-x", "@sum", "'=quoted", 'a;=b,"c"', "Zoë", "007"]
    for name in names:
        sh("subscriber", "add", "--", name)
    sh("subscriber", "suspend", "Zoë")
    exported = sh("subscriber", "export")
    cells = [cell for row in csv.reader(io.StringIO(exported.decode("utf-8-sig"))) for cell in row]
    assert not [cell for cell in cells if cell.startswith(tuple("=+-@"))]
    assert sh.json("subscriber", "import", "-", stdin=exported)["unchanged"] == len(names)
    for name in names:
        sh("subscriber", "remove", "--", name)
    sh("subscriber", "import", "-", stdin=exported)
    assert sh("subscriber", "export") == exported


def test_more_rows_than_are_sorted_in_memory_come_out_whole_and_in_order(sh, monkeypatch):
    monkeypatch.setattr(spool, "RUN", 300)
    sh("subscriber", "import", "-", "--invitations", file := sh.directory / "sent.csv", stdin=MANY)
    names = MANY.splitlines()[1:]
    assert [row[0] for row in csv.reader(file.read_text().splitlines()[1:])] == names
    assert [name for name, *_ in listed(sh)] == sorted(names)
    with pytest.raises(UserError, match="1 of the rows"):
        sh("subscriber", "import", "-", stdin=MANY + "customer 7\n")


def test_imported_subscribers_can_be_invited_in_bulk(sh):
    file = sh.directory / "invitations.csv"
    sh("subscriber", "import", "-", stdin="name\nalice\n")
    sh("subscriber", "import", "-", "--invitations", file, stdin="name\nalice\n")
    (row,) = csv.DictReader(io.StringIO(file.read_text("utf-8-sig")))
    request = Request(Method.INVITATION, Invitation.from_text(row["invitation"]).token, 0, (1,))
    with sh.store() as store:
        assert accounts.authenticate(store, request, bytes(32), 0).name == row["name"] == "alice"
    assert file.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("part", "call", "imported"), [(imports.audit, "record", 0), (imports, "_apply", 2500)]
)
def test_an_import_that_is_interrupted_is_all_or_nothing(sh, monkeypatch, part, call, imported):
    def crash(*arguments):
        if call == "record" or arguments[1].number == 1:
            raise SystemError
        original(*arguments)

    original = getattr(part, call)
    with monkeypatch.context() as patch:
        patch.setattr(part, call, crash)
        with pytest.raises(SystemError):
            sh("subscriber", "import", "-", stdin=MANY)
    assert len(sh("subscriber", "list").splitlines()[1:]) == imported
    with sh.store() as store:
        assert (store.count(Subscriber), store.count(ImportBatch)) == (
            imported,
            0 if imported else 3,
        )


@pytest.mark.parametrize("command", ["subscriber export", "as backup"])
@pytest.mark.parametrize("file", ["state/root.key", "as.toml"])
def test_no_output_replaces_the_as_s_own_files(sh, command, file):
    with pytest.raises(UserError, match="the daemon's own files"):
        sh(*command.split(), sh.directory / file)
