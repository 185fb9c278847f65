"""Writes docs/reference.md from the code's commands, configuration keys and metrics."""

import importlib
from pathlib import Path
from typing import get_args

import typer.main

from apnactl.ap import config as ap_config
from apnactl.ap import daemon as ap_daemon
from apnactl.cli.main import app
from apnactl.control import store_metrics
from apnactl.host import config as host_config
from apnactl.host import daemon as host_daemon
from apnactl.isp import config as as_config
from apnactl.isp import peers as isp_peers
from apnactl.router import metrics as router_metrics
from apnactl.router.routing import forwarding_check
from apnactl.runtime import metrics

PATH = Path(__file__).parent.parent.parent / "docs/reference.md"
HEAD = """# Reference

`scripts/reference` writes this page from the code.
The keys of a policy are in [`default.toml`](../policies/default.toml).

## Commands

Results go to standard output, and all else to standard error.
The exit status is 0 for success, 1 for a failure and 2 for wrong use.
`--config FILE` names the configuration, as `APNACTL_CONFIG` does.
`--json` prints the result as JSON.
`apnactl --install-completion` sets up the shell.
"""
EXAMPLES = {
    "aid": '"203.0.113.1"',
    "asn": 64496,
    "inside": '"eth1"',
    "outside": '"eth0"',
    "inside_address": '"198.51.100.1"',
}


def commands(command=None, path="apnactl"):
    command = command or typer.main.get_command(app)
    if not hasattr(command, "commands"):
        yield path, command
    for name, below in sorted(getattr(command, "commands", {}).items()):
        yield from commands(below, f"{path} {name}")


def choices_of(parameter):
    annotation = parameter.type_descriptor.annotation
    for kind in (annotation, *get_args(annotation)):
        yield from (str(it.value) for it in getattr(kind, "__members__", {}).values())


def described(path, command):
    words, rows = [path], []
    for it in command.params:
        is_option = it.param_type_name == "option"
        value = it.metavar or "|".join(choices_of(it)) or it.name.upper()
        if not is_option:
            form = value
        elif it.is_flag:
            form = "/".join(it.opts)
        else:
            form = f"{'/'.join(it.opts)} {value}"
        words.append(form if it.required else f"[{form}]")
        if getattr(it, "help", None) and it.name not in ("config", "as_json"):
            default = f" Default: {it.default}." if it.default else ""
            rows.append(f"- `{form}`: {it.help}{default}")
    return "\n\n".join(
        filter(None, [f"### {path}", f"    {' '.join(words)}", command.help, "\n".join(rows)])
    )


def all_metrics():
    """Yields the name, type, labels and description of every metric."""
    for package in ("dataplane", "control", "store"):
        importlib.import_module(f"apnactl.{package}.metrics")
    for family in metrics.REGISTRY.collect():
        labels = sorted({label for sample in family.samples for label in sample.labels} - {"le"})
        name = f"{family.name}_total" if family.type == "counter" else family.name
        yield name, family.type, labels, family.documentation
    for it in (
        metrics.PROBLEMS,
        *metrics.GUARDS,
        *router_metrics.READINGS,
        *forwarding_check.READINGS,
        *store_metrics.READINGS,
        *isp_peers.READINGS,
        *host_daemon.READINGS,
        ap_daemon.PROVIDERS,
    ):
        yield (
            it.name,
            "counter" if it.name.endswith("_total") else "gauge",
            it.labels,
            it.description,
        )


def configurations():
    for title, kind, template in (
        ("an AS", as_config.AsConfig, as_config.TEMPLATE),
        ("a host or gateway", host_config.HostConfig, host_config.TEMPLATE),
        ("an access point", ap_config.ApConfig, ap_config.TEMPLATE),
    ):
        places = {
            "state_dir": f'"/var/lib/apnactl/{kind.COMMAND}"',
            "run_dir": f'"/run/apnactl/{kind.COMMAND}"',
        }
        yield f"## Configuration of {title}\n\n```toml\n{template.format(**EXAMPLES, **places)}```"


def text():
    table = ["| Metric | Type | Labels | Meaning |", "|---|---|---|---|"]
    for name, kind, labels, meaning in sorted(all_metrics()):
        table.append(f"| `{name}` | {kind} | {', '.join(labels)} | {meaning} |")
    intro = (
        "## Metrics\n\nEvery daemon serves `/metrics` and `/healthz`. "
        "No label holds an EphID, a subscriber or an address."
    )
    parts = [
        HEAD.strip(),
        *(described(*it) for it in commands()),
        *configurations(),
        intro,
        "\n".join(table),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PATH.write_text(text())
