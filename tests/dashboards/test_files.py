"""The dashboards, the alerts, their tests and their remedies are in step."""

import json
import re
import subprocess
from pathlib import Path

import pytest

from dashboards import generate
from tests.support.labs import tool

ROOT = Path(__file__).parent.parent.parent
ALERT_TESTS = Path(__file__).with_name("alerts.test.yml")


def test_the_json_is_not_stale():
    committed = {path.name: path.read_text() for path in generate.DIRECTORY.iterdir()}
    assert committed == generate.generated(), "run `python -m dashboards.generate`"


@pytest.mark.parametrize("name", generate.generated())
def test_every_panel_is_explained_and_follows_the_variables(name):
    board = json.loads(generate.generated()[name])
    assert [it["name"] for it in board["templating"]["list"]] == ["datasource", "instance"]
    for panel in board["panels"]:
        assert panel["description"]
        assert panel["fieldConfig"]["defaults"]["unit"]
        assert panel["gridPos"]["x"] + panel["gridPos"]["w"] <= 24
        assert {it["datasource"]["uid"] for it in (panel, *panel["targets"])} == {"${datasource}"}
        for target in panel["targets"]:
            assert 'instance=~"$instance"' in target["expr"]
            assert not re.search(r"\b(vector|absent)\(", target["expr"])


@pytest.mark.parametrize(
    "arguments",
    [("check", "config", ROOT / "dashboards/prometheus.yml"), ("test", "rules", ALERT_TESTS)],
    ids=["config", "rules"],
)
def test_promtool_agrees(arguments):
    done = subprocess.run([tool("promtool"), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_alert_is_tested_both_ways_and_has_a_remedy():
    rules = (ROOT / "dashboards/alerts.yml").read_text()
    alerts = re.findall(r"(?s)- alert: (\w+).*?severity: (\w+)", rules)
    names, tests = [name for name, _ in alerts], ALERT_TESTS.read_text()
    assert len(set(names)) == rules.count("alert:")
    assert re.findall(r"alertname: (\w+), .*exp_alerts: \[\]", tests) == names
    assert re.findall(r"alertname: (\w+)\n.*\n +exp_alerts:\n +- exp_labels", tests) == names
    page = (ROOT / "docs/monitoring.md").read_text()
    assert re.findall(r"(?m)^\| `(Apna\w+)` \| (\w+) \| .+ \| .+ \|$", page) == alerts
