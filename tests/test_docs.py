"""The docs name what the code has."""

import importlib
import re
from pathlib import Path

import pytest

from apnactl.router import layout
from apnactl.system.metrics import REGISTRY

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TEXT = "".join(page.read_text() for page in PAGES)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_verdict_and_metric_is_explained():
    for package in ("host", "services"):
        importlib.import_module(f"apnactl.{package}.metrics")
    metrics = {sample.name for family in REGISTRY.collect() for sample in family.samples}
    assert [name for name in (*layout.verdicts(), *metrics) if f"`{name}`" not in TEXT] == []
