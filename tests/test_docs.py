"""The docs name what the code has."""

import re
from pathlib import Path

import pytest

from apnactl.router import layout
from tests.support import reference

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
TEXT = "".join(page.read_text() for page in PAGES)
TREES = "apnactl|benchmarks|dashboards|deploy|docs|examples|policies|scripts|tests|xdp"
PATH = re.compile(rf"(?<![\w./-])((?:{TREES})/[\w./*-]*\w|[\w/]+\.(?:py|h|c)\b)(?:::(\w+))?")


def missing(text):
    """A path may leave out its first directories."""
    for named in PATH.finditer(text):
        path, test = named.groups()
        files = [*ROOT.glob(path)] or [
            file for tree in TREES.split("|") for file in (ROOT / tree).rglob(path)
        ]
        if not any(test is None or f"def {test}(" in file.read_text() for file in files):
            yield named[0]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https://)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.+)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_to_sections_lead_to_a_heading(page):
    links = re.findall(r"\]\((?!https://)([^)#]*)#([^)]+)", page.read_text())
    broken = [
        f"{target}#{anchor}"
        for target, anchor in links
        if anchor not in anchors(page.parent / (target or page.name))
    ]
    assert broken == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_named_sources_and_tests_exist(page):
    assert list(missing(page.read_text())) == []


@pytest.mark.parametrize(
    "name",
    [
        "gone.py",
        "host/gone.py",
        "xdp/gone.h",
        "scripts/gone",
        "tests/*/test_gone.py",
        "tests/test_docs.py::test_links",
    ],
)
def test_a_name_that_has_gone_is_noticed(name):
    assert list(missing(f"`tests/test_docs.py` and `{name}`.")) == [name]


def test_every_verdict_is_explained():
    assert [name for name in layout.verdicts() if f"`{name}`" not in TEXT] == []


def test_the_reference_is_not_stale():
    assert reference.PATH.read_text() == reference.text(), "run scripts/reference"
