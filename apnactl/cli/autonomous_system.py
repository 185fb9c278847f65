"""`apnactl as`."""

import sys
from collections.abc import Generator
from contextlib import closing
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import Annotated

import typer

from apnactl.cli import keys, proof, trust
from apnactl.cli.common import (
    Config,
    Ipv4Only,
    Json,
    Reason,
    RunDir,
    StateDir,
    admin_context,
    as_admin_context,
    as_typed,
    ephid_of,
    group,
    ipv4_address,
    ipv6_option,
    note,
    opened_input,
    show,
    show_status,
)
from apnactl.defaults import AS_CONFIG, NO_REASON, ROLES
from apnactl.errors import UserError

app = group("Run an AS: its border router, registry, management service and accountability agent.")
app.add_typer(trust.app, name="trust")
app.add_typer(proof.app, name="proof")
app.add_typer(keys.root, name="root")
app.command()(keys.rotate_keys)


@app.command()
def init(
    aid: Annotated[
        IPv4Address,
        typer.Option(
            parser=ipv4_address, metavar="IP", help="The address that other ASes send to."
        ),
    ],
    asn: Annotated[int, typer.Option(min=0, max=2**32 - 1, metavar="N", help="The AS number.")],
    inside: Annotated[list[str], typer.Option(metavar="IF", help="A port that faces hosts.")],
    outside: Annotated[list[str], typer.Option(metavar="IF", help="A port that faces other ASes.")],
    inside_address: Annotated[
        IPv4Address | None,
        typer.Option(
            parser=ipv4_address,
            metavar="IP",
            help="The address that hosts send to. By default, that of the first inside port.",
        ),
    ] = None,
    inside_address6: Annotated[
        IPv6Address | None, ipv6_option("The IPv6 address that hosts send to.", "inside")
    ] = None,
    outside_address6: Annotated[
        IPv6Address | None, ipv6_option("The IPv6 address that other ASes send to.", "outside")
    ] = None,
    state_dir: StateDir = None,
    run_dir: RunDir = None,
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Create the keys, the store and a commented configuration."""
    from apnactl.isp.init import Choices, initialise

    choices = Choices(
        aid,
        asn,
        inside,
        outside,
        inside_address,
        state_dir,
        run_dir,
        inside_address6,
        outside_address6,
    )
    made = initialise(config, choices, reason)
    show({"aid": str(aid), "config": str(config), "state_dir": str(made.state_dir)}, as_json)
    note("Start it with `apnactl as run`, and give peers the output of `apnactl as descriptor`.")


@app.command()
def run(
    role: Annotated[str, typer.Option(help="The roles to run, separated by commas.")] = ",".join(
        ROLES
    ),
    config: Config = AS_CONFIG,
) -> None:
    """Run the daemon in the foreground. The router goes on forwarding when it stops."""
    roles = role.split(",")
    if not set(roles) <= set(ROLES):
        raise typer.BadParameter("give any of router, rs, ms, aa and dns", param_hint="--role")

    from apnactl.admin import routers
    from apnactl.isp import config as as_config
    from apnactl.isp import daemon as as_daemon
    from apnactl.runtime import daemon

    if "router" in roles:
        routers.require_privileges()
    settings = as_config.load(config)
    daemon.run(lambda: as_daemon.run(settings, roles), settings.log_format)


@app.command()
def status(config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """Show what the daemon is doing. Exit with 1 if it has a problem."""
    from apnactl.isp import config as as_config
    from apnactl.runtime import control_socket

    show_status(control_socket.call(as_config.load(config).admin_socket, "status"), as_json)


@app.command()
def descriptor(
    reason: Reason = NO_REASON, config: Config = AS_CONFIG, as_json: Json = False
) -> None:
    """Print this AS's public keys, for its peers' `as trust add`."""
    from apnactl.admin import peers

    with as_admin_context(config) as context:
        described = peers.own(context, reason)
    show(described, as_json, str(described["descriptor"]))


@app.command()
def invitation(ipv4: Ipv4Only = False, config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """Print the public invitation, with which subscribers sign in by password."""
    from apnactl.admin import subscribers

    with admin_context(config) as context:
        text = subscribers.public_invitation(context, ipv4_only=ipv4).to_text()
    show({"invitation": text}, as_json, text)


@app.command()
def audit(config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """List the audit log and verify its chain of hashes. Exit with 1 if that is broken."""
    from apnactl.control.audit import hash_of, verified
    from apnactl.runtime.clock import iso

    count = 0

    def rows() -> Generator[dict[str, object], None, None]:
        nonlocal count
        for it in verified(context.store):
            count = it.number
            who = {"number": it.number, "time": iso(it.time), "user": it.user}
            what = {"action": it.action, "subject": it.subject, "reason": it.reason}
            yield {**who, **what, "hash": hash_of(it).hex()}

    with admin_context(config) as context, closing(rows()) as entries:
        show(entries, as_json)
    note(f"The chain of {count} entries verifies.")


@app.command()
def reports(
    dismiss: Annotated[
        str | None, typer.Option(metavar="SUBJECT", help="Remove the reports about this subject.")
    ] = None,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """List the reports about subscribers with many strikes and about guessing of EphIDs."""
    from apnactl.admin import subscribers

    with admin_context(config) as context:
        show(subscribers.reports(context, dismiss), as_json)


@app.command()
def shutoff(
    capture: Annotated[Path, typer.Argument(help="A pcap or pcapng file, under 10 minutes old.")],
    ephid: Annotated[
        bytes | None,
        typer.Option(parser=ephid_of, metavar="EPHID", help="The source, if the file has several."),
    ] = None,
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Have another AS stop a source whose packets are for this AS, or are carried by it."""
    from apnactl.admin import ephids

    with as_admin_context(config) as context:
        done = ephids.shut_off(context, capture, ephid, reason)
    show(done, as_json, f"AS {done['peer_aid']} has shut off EphID {done['peer_ephid']}.")


@app.command()
def backup(
    file: Annotated[str, typer.Argument(help="Where to write, or - for standard output.")],
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Save the store, keys and configuration in one secret file, even while the daemon runs."""
    from apnactl.admin import backups
    from apnactl.runtime import files

    def warn(text: str) -> None:
        note(f"warning: {text}.")

    if file == "-" and (as_json or sys.stdout.isatty()):
        raise UserError(
            "a backup needs standard output to itself, and is not for a terminal",
            "Pipe it to a program such as `age`, without --json",
        )
    with as_admin_context(config) as context:
        if file == "-":
            count = backups.save(context, sys.stdout.buffer, "standard output", reason, warn)
            sys.stdout.flush()
            note(f"The backup holds {count} records.")
            return
        with files.replacing(path := context.check_output(Path(file))) as out:
            count = backups.save(context, out, as_typed(file), reason, warn)
    show({"file": str(path), "records": count}, as_json)


@app.command()
def move_store(
    reason: Reason = NO_REASON, config: Config = AS_CONFIG, as_json: Json = False
) -> None:
    """Move all state from SQLite to the etcd in the configuration, even while the daemon runs."""
    from apnactl.admin import backups

    show(backups.move_store(config, reason), as_json)


@app.command()
def restore(
    file: Annotated[str, typer.Argument(help="The backup, or - for standard input.")],
    replace: Annotated[
        bool, typer.Option("--replace", help="Replace an existing AS, and set its files aside.")
    ] = False,
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Restore a backup, and keep the shutoffs, suspensions and blocks that this machine knows."""
    from apnactl.admin import backups

    opened, source = opened_input(file)
    with opened as saved:
        show(backups.restore(config, saved, source, reason, replace=replace), as_json)
