"""`apnactl subscriber`."""

import sys
from contextlib import nullcontext
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated

import typer

from apnactl.cli.common import (
    Config,
    DryRun,
    Ipv4Only,
    Json,
    Reason,
    admin_context,
    group,
    ipv4_address,
    note,
    opened_input,
    show,
    show_secret,
)
from apnactl.defaults import AS_CONFIG, NO_REASON

app = group("The customers of this AS.")


def _seconds(text: str) -> int:
    from apnactl.runtime.config import Duration

    try:
        return Duration.parse(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


Class = Annotated[
    str, typer.Option("--class", metavar="CLASS", help="A class that the policy defines.")
]
Expires = Annotated[
    int | None,
    typer.Option(
        parser=_seconds,
        metavar="DURATION",
        help="The invitation's lifetime, such as 2d. By default, the policy's.",
    ),
]


@app.command()
def add(
    name: str,
    class_name: Class = "default",
    expires: Expires = None,
    ipv4: Ipv4Only = False,
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Add a subscriber, and print the invitation with which one host can join."""
    from apnactl.admin import subscribers

    with (
        admin_context(config) as context,
        subscribers.adding(context, name, class_name, expires, reason, ipv4_only=ipv4) as added,
    ):
        show_secret(added, as_json, str(added["invitation"]))


@app.command()
def invite(
    name: str,
    expires: Expires = None,
    ipv4: Ipv4Only = False,
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Print a new invitation. The host that uses it replaces the subscriber's present one."""
    from apnactl.admin import subscribers

    with (
        admin_context(config) as context,
        subscribers.inviting(context, name, expires, reason, ipv4_only=ipv4) as invited,
    ):
        show_secret(invited, as_json, str(invited["invitation"]))


@app.command("import")
def import_table(
    file: Annotated[
        str, typer.Argument(help="A table with the column `name`, or - for standard input.")
    ],
    invitations: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Invite those who have no host, and write their invitations here."
        ),
    ] = None,
    encoding: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The table's encoding, such as windows-1250, if it is not UTF-8 or marked UTF-16.",
        ),
    ] = None,
    dry_run: DryRun = False,
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Add or update every subscriber in a table, or none if a row is bad."""
    from apnactl.admin import subscriber_csv
    from apnactl.cli.progress import reporting

    opened, source = opened_input(file)
    with (
        opened as table,
        admin_context(config) as context,
        reporting() as progress,
        subscriber_csv.Import(context, source, progress) as job,
    ):
        rows = subscriber_csv.read_rows(table, source, encoding)
        for problem in job.check(rows, inviting=bool(invitations)):
            note(problem)
        if not dry_run:
            job.apply(reason, invitations)
    show(job.counts, as_json)
    if dry_run:
        note("This was a dry run: nothing was changed.")


@app.command()
def export(
    file: Annotated[str, typer.Argument(help="Where to write, or - for standard output.")] = "-",
    config: Config = AS_CONFIG,
) -> None:
    """Write every subscriber as CSV, which a spreadsheet opens safely and `import` takes back."""
    from apnactl.admin import subscriber_csv
    from apnactl.runtime import files

    with admin_context(config) as context:
        opened = (
            nullcontext(sys.stdout.buffer)
            if file == "-"
            else files.replacing(context.check_output(Path(file)))
        )
        with opened as out:
            subscriber_csv.export(context, out)


@app.command("list")
def list_all(config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """List the subscribers."""
    from apnactl.admin import subscribers

    with admin_context(config) as context:
        show(subscribers.listed(context), as_json)


@app.command("show")
def show_one(name: str, config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """Show one subscriber, its host and its strikes."""
    from apnactl.admin import subscribers

    with admin_context(config) as context:
        show(subscribers.show(context, name), as_json)


@app.command()
def top(
    seconds: Annotated[float, typer.Option(min=0.1, max=60, help="Sample for this long.")] = 3,
    limit: Annotated[int, typer.Option(min=1, help="Show at most this many.")] = 20,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Show who sends most through this machine's router, estimated from samples."""
    from apnactl.admin import senders

    with admin_context(config) as context:
        rows = senders.busiest(context, seconds, limit)
    show(rows, as_json, None if rows else "No subscriber has sent through this router meanwhile.")


@app.command("set")
def set_class(
    name: str,
    class_name: Class,
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Move a subscriber to another class."""
    from apnactl.admin import subscribers

    with admin_context(config) as context:
        show(subscribers.set_class(context, name, class_name, reason), as_json)


@app.command()
def suspend(
    name: str, reason: Reason = NO_REASON, config: Config = AS_CONFIG, as_json: Json = False
) -> None:
    """Drop all packets from and to a subscriber. The router enforces it when this succeeds."""
    from apnactl.admin import subscribers

    with admin_context(config) as context:
        show(subscribers.suspend(context, name, reason, suspended=True), as_json)


@app.command()
def resume(
    name: str, reason: Reason = NO_REASON, config: Config = AS_CONFIG, as_json: Json = False
) -> None:
    """Undo a suspension. The host's EphIDs work again when this succeeds."""
    from apnactl.admin import subscribers

    with admin_context(config) as context:
        show(subscribers.suspend(context, name, reason, suspended=False), as_json)


@app.command()
def blocks(
    name: Annotated[str | None, typer.Argument(help="Show only this subscriber's.")] = None,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """List the servers that subscribers may not call, after repeated shutoffs."""
    from apnactl.admin import call_blocks

    with admin_context(config) as context:
        show(call_blocks.running(context, name), as_json)


@app.command()
def unblock(
    name: str,
    aid: Annotated[
        IPv4Address | None,
        typer.Option("--aid", parser=ipv4_address, metavar="AID", help="Only towards this AS."),
    ] = None,
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Lift a subscriber's blocks, and list them."""
    from apnactl.admin import call_blocks

    with admin_context(config) as context:
        show(call_blocks.lift(context, name, None if aid is None else int(aid), reason), as_json)


@app.command()
def pardon(
    name: str, reason: Reason = NO_REASON, config: Config = AS_CONFIG, as_json: Json = False
) -> None:
    """Clear a subscriber's strikes, its blocks and the reports about it."""
    from apnactl.admin import subscribers

    with admin_context(config) as context:
        show(subscribers.pardon(context, name, reason), as_json, f"{name} has no strikes now.")


@app.command()
def remove(
    name: str, reason: Reason = NO_REASON, config: Config = AS_CONFIG, as_json: Json = False
) -> None:
    """Remove a subscriber and end its EphIDs, which can be traced until their retention ends."""
    from apnactl.admin import subscribers

    with admin_context(config) as context:
        show(subscribers.remove(context, name, reason), as_json, f"{name} is removed.")
