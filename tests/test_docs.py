"""The docs name what the code has."""

import re
from pathlib import Path

import pytest

from apnactl.router import layout
from tests.support import reference

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TEXT = "".join(page.read_text() for page in PAGES)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https://)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_verdict_is_explained():
    assert [name for name in layout.verdicts() if f"`{name}`" not in TEXT] == []


def test_the_reference_is_not_stale():
    assert reference.PATH.read_text() == reference.text(), "run scripts/reference"
