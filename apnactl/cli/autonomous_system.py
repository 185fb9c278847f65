"""`apnactl as`."""

from ipaddress import IPv4Address
from typing import Annotated

import typer

from apnactl.cli.common import (
    Config,
    Json,
    RunDir,
    StateDir,
    group,
    ipv4_address,
    note,
    show,
    show_status,
    text_from,
)
from apnactl.defaults import AS_CONFIG

ROLES = ("router", "rs", "ms", "aa", "dns")

app = group("Run an AS: its border router, registry, management service and accountability agent.")
trust = group("The other ASes that this one exchanges packets with.")
app.add_typer(trust, name="trust")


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
    state_dir: StateDir = None,
    run_dir: RunDir = None,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Create the keys, the store and a commented configuration."""
    from apnactl.isp.init import Choices, initialise

    made = initialise(
        config, Choices(aid, asn, inside, outside, inside_address, state_dir, run_dir)
    )
    show({"aid": str(aid), "config": str(config), "state_dir": str(made.state_dir)}, as_json)
    note("Start it with `apnactl as run`, and give peers the output of `apnactl as descriptor`.")


@app.command()
def run(
    role: Annotated[str, typer.Option(help="The roles to run, with commas.")] = ",".join(ROLES),
    config: Config = AS_CONFIG,
) -> None:
    """Run the daemon in the foreground. The router goes on forwarding when it stops."""
    roles = role.split(",")
    if "router" not in roles or not set(roles) <= set(ROLES):
        raise typer.BadParameter("give router, and any of rs, ms, aa and dns", param_hint="--role")

    from apnactl.isp import config as as_config
    from apnactl.isp import daemon as as_daemon
    from apnactl.system import daemon

    as_daemon.require_privileges()
    settings = as_config.load(config)
    daemon.run(lambda: as_daemon.run(settings, roles))


@app.command()
def status(config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """Show what the daemon is doing. Exit with 1 unless all is well."""
    from apnactl.isp import config as as_config
    from apnactl.system import admin

    show_status(admin.call(as_config.load(config).admin_socket, "status"), as_json)


@app.command()
def descriptor(config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """Print this AS's public keys, for its peers' `as trust add`."""
    from apnactl.isp.operator import operating

    with operating(config) as operator:
        described = operator.descriptor()
    show(described, as_json, str(described["descriptor"]))


@app.command()
def audit(config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """List who traced or revoked an EphID, when and why."""
    from apnactl.isp.operator import operating

    with operating(config) as operator:
        show(operator.audit_log(), as_json)


@trust.command("add")
def trust_add(
    file: Annotated[str, typer.Argument(help="The peer's descriptor, or - for standard input.")],
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Trust an AS and pin its root key, or install a newer descriptor of it."""
    from apnactl.isp.operator import operating

    with operating(config) as operator:
        show(operator.trust(text_from(file, prefix="v=apna1")), as_json)


@trust.command("list")
def trust_list(config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """List the trusted ASes."""
    from apnactl.isp.operator import operating

    with operating(config) as operator:
        show(operator.trusted(), as_json)


@trust.command("remove")
def trust_remove(
    aid: Annotated[IPv4Address, typer.Argument(parser=ipv4_address, metavar="AID")],
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Stop exchanging packets with an AS."""
    from apnactl.isp.operator import operating

    with operating(config) as operator:
        operator.distrust(int(aid))
    show({"aid": str(aid)}, as_json, f"AS {aid} is no longer trusted.")
