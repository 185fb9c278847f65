"""`apnactl policy`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from apnactl.cli.common import (
    Config,
    DryRun,
    Json,
    Reason,
    admin_context,
    group,
    note,
    show,
    text_of_file,
)
from apnactl.defaults import AS_CONFIG, NO_REASON
from apnactl.errors import UserError

app = group("Lifetimes, quotas, sanctions and retention, for each class of subscribers.")

File = Annotated[str, typer.Argument(help="A TOML file, or - for standard input.")]


def _read(file: str) -> str:
    from apnactl import policy

    text = text_of_file(file)
    if not text.strip():  # more likely a failed copy than a wish for the defaults
        raise UserError(f"{file} is empty", "For the defaults, give `policies/default.toml`")
    for warning in policy.parse(text, Path(file)).warnings():
        note(f"warning: {warning}.")
    return text


@app.command()
def check(file: File, as_json: Json = False) -> None:
    """Name the line and the cause of each mistake in a policy."""
    from apnactl import policy

    classes = [policy.DEFAULT_CLASS, *policy.parse(_read(file), Path(file)).classes]
    show({"classes": classes}, as_json, f"{file} is valid. Its classes: {', '.join(classes)}.")


@app.command()
def apply(
    file: File,
    dry_run: DryRun = False,
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Apply a policy without a restart, and show what changes."""
    from apnactl.control import policies
    from apnactl.control.audit import Act

    text = _read(file)
    with admin_context(config) as context:
        if dry_run:
            changed = policies.check(context.store, text, Path(file))
        else:
            changed = policies.apply(context.store, text, Path(file), Act.of_the_user(reason))
            context.sync_if_running()
    rows = [{"key": key, "from": old, "to": new} for key, old, new in changed]
    show(rows, as_json, None if rows else "Nothing changes.")


@app.command("show")
def show_current(config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """Print every value of the current policy, as a file that `apply` takes."""
    with admin_context(config) as context:
        settings = context.store.policy.settings()
    show(
        settings,
        as_json,
        "\n".join(f"{key} = {json.dumps(value)}" for key, value in settings.items()),
    )
