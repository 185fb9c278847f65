"""Draws each run in docs/figures beside it, as SVG."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib import pyplot

FIGURES = Path(__file__).parent.parent / "docs/figures"

_SIZES = (128, 256, 512, 1024, 1514)

Rows = dict[str, dict[str, Any]]


def router(rows: Rows) -> Any:
    figure, (alone, linked) = pyplot.subplots(1, 2, figsize=(9, 3.4), sharey=True)
    cases = {
        "egress, SipHash": "egress/siphash",
        "egress, UMAC": "egress/default",
        "ingress": "ingress",
    }
    _by_size(alone, rows, cases, "the paper's design")
    cases = dict(zip(cases, ("forward/siphash", "forward", "forward/ingress"), strict=True))
    _by_size(linked, rows, cases, "plain IP")
    alone.set(title="The program alone", ylabel="ns for a packet (less is better)", ylim=0)
    linked.set(title="Between two veths")
    return figure


def _by_size(axes: Any, rows: Rows, cases: dict[str, str], baseline: str) -> None:
    for label, case in cases.items():
        axes.plot(_SIZES, [rows[f"{case}/{size}"]["apna"] for size in _SIZES], "o-", label=label)
    times = [rows[f"{case}/{size}"]["baseline"] for size in _SIZES]
    axes.plot(_SIZES, times, "--", color="grey", label=baseline)
    axes.set(xlabel="frame size in bytes", xticks=[128, 512, 1024, 1514])
    axes.legend(frameon=False)


def speedups(*prefixes: str) -> Callable[[Rows], Any]:
    def draw(rows: Rows) -> Any:
        shown = {case: row["speedup"] for case, row in rows.items() if case.startswith(prefixes)}
        figure, axes = pyplot.subplots(figsize=(7, 1 + 0.3 * len(shown)))
        axes.bar_label(axes.barh(list(shown), list(shown.values())), fmt="%.2f", padding=3)
        axes.axvline(1, linestyle="--", color="grey")
        axes.invert_yaxis()
        axes.margins(x=0.1)
        axes.set(xlabel="speedup over the baseline (more is better)")
        return figure

    return draw


def ddos(series: dict[str, Any]) -> Any:
    figure, (flood, honest) = pyplot.subplots(
        2, 1, figsize=(7, 4), sharex=True, height_ratios=(3, 1)
    )
    styles: Rows = {"without_blocks": {"color": "grey", "linestyle": "--"}, "with_blocks": {}}
    for key, style in styles.items():
        run = series[key]
        edges = [it - series["flood_begins"] for it in range(len(run["flood"]) + 1)]
        shares = [100 * it / series["sent"] for it in run["flood"]]
        style |= {"baseline": None, "linewidth": 2, "label": key.replace("_", " ")}
        flood.stairs(shares, edges, **style)
        honest.stairs(run["honest"], edges, **style)
    flood.set(ylabel="% of the flood that arrives")
    flood.legend(frameon=False)
    honest.set(xlabel="seconds since the flood began", ylabel="honest calls\nanswered a second")
    honest.set_ylim(0, 1.3 * max(series["with_blocks"]["honest"]))
    return figure


def _save(figure: Any, name: str) -> None:
    figure.savefig(FIGURES / f"{name}.svg", bbox_inches="tight", metadata={"Date": None})


def main() -> None:
    pyplot.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "apna"})
    pyplot.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})
    for name, draw in {"router": router, "ms": speedups("issue/"), "tunnel": speedups("")}.items():
        rows = json.loads((FIGURES / f"{name}.json").read_text())["rows"]
        _save(draw({row["case"]: row for row in rows}), name)
    _save(ddos(json.loads((FIGURES / "ddos.json").read_text())["series"]), "ddos")


if __name__ == "__main__":
    main()
