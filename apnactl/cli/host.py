"""`apnactl host`."""

import os
import re
import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Address
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from apnactl.cli.common import (
    Config,
    Ephid,
    Json,
    RunDir,
    StateDir,
    any_address,
    group,
    ipv4_address,
    note,
    show,
    show_status,
    text_from,
)
from apnactl.cli.invitations import InvitationText, PasswordFile, User, credentials
from apnactl.defaults import HOST_CONFIG
from apnactl.errors import UserError

if TYPE_CHECKING:
    from apnactl.host.config import HostConfig

app = group("Connect this machine's programs through APNA.")

_PROTOCOLS = {"tcp": socket.IPPROTO_TCP, "udp": socket.IPPROTO_UDP}

At = Annotated[
    str | None,
    typer.Option(
        metavar="TIME",
        help="The time of the log line: ISO 8601, Unix seconds, or as nginx or syslog writes it.",
    ),
]


def ask(config: Path, command: str, **arguments: object) -> Any:
    from apnactl.runtime import control_socket

    try:
        return control_socket.call(_load(config).admin_socket, command, **arguments)
    except control_socket.NotRunningError as error:
        raise error.with_advice(_without_agent()) from None


def _without_agent() -> str:
    from apnactl.host import switch

    return switch.without_agent()


def run_agent(config: Path, lan: list[str] | None) -> None:
    """Runs the agent. `lan` is None for a host, and the values of --lan for a gateway."""
    from msgspec.structs import replace

    from apnactl.host import daemon as host_daemon
    from apnactl.runtime import daemon

    host_daemon.require_privileges()
    settings = _load(config)
    if lan is None:
        settings = replace(settings, lan=())
    elif lan:
        settings = replace(settings, lan=tuple(lan))
    if lan is not None and not settings.lan:
        remedy = "Give --lan, or set `lan` in the configuration"
        raise UserError("a gateway needs a LAN", remedy).with_advice(_without_agent())
    daemon.run(lambda: host_daemon.run(settings), settings.log_format, _without_agent)


def _load(config: Path) -> "HostConfig":
    """Loads the configuration. An error also says what it means that no agent can run."""
    from apnactl.host import config as host_config

    try:
        return host_config.load(config)
    except UserError as error:
        raise error.with_advice(_without_agent()) from None


def _load_leniently(config: Path) -> "HostConfig":
    """Loads the configuration, or the defaults if it is broken, so that the guard still works."""
    from apnactl.host import config as host_config

    try:
        return host_config.load(config)
    except UserError as error:
        note(f"warning: {error.cause}, so the defaults are used.")
        return host_config.load_directories(config)


def _targets(port: str) -> list[tuple[int, int]]:
    match = re.fullmatch(r"(?:(tcp|udp)/)?([0-9]{1,5})", port.lower())
    if not match or not 0 < int(match[2]) < 65536:
        raise typer.BadParameter(
            f"{port!r} is not like 443, tcp/443 or udp/53", param_hint="--port"
        )
    return [(_PROTOCOLS[name], int(match[2])) for name in _PROTOCOLS if match[1] in (None, name)]


def _log_line(address: str | None, at: str | None) -> dict[str, object]:
    """Reads the fields here, since a time without a zone is in that of the user."""
    from apnactl.host import log_fields

    host, port = (None, None) if address is None else log_fields.address_of(address)
    span = None if at is None else log_fields.time_of(at, time.time())
    return {"address": host, "port": port, "at": span}


@app.command()
def join(
    invitation: InvitationText,
    user: User = None,
    password_file: PasswordFile = None,
    state_dir: StateDir = None,
    run_dir: RunDir = None,
    config: Config = HOST_CONFIG,
    as_json: Json = False,
) -> None:
    """Enrol this machine with an AS, and write a configuration if there is none."""
    from apnactl.host.join import join
    from apnactl.wire.packet import dotted

    parsed, login = credentials(invitation, user, password_file)
    aid = dotted(join(config, parsed, {"state_dir": state_dir, "run_dir": run_dir}, login).aid)
    show({"aid": aid, "config": str(config)}, as_json, f"Joined AS {aid}.")
    note("Start the agent with `apnactl host run`. From then on it takes this machine's DNS.")


@app.command()
def run(config: Config = HOST_CONFIG) -> None:
    """Run the agent in the foreground."""
    run_agent(config, lan=None)


@app.command()
def down(config: Config = HOST_CONFIG, as_json: Json = False) -> None:
    """Turn APNA off until `host up`, so that names resolve as usual. No agent need be running."""
    from apnactl.host import switch

    is_running = switch.turn(settings := _load_leniently(config), down=True)
    text = "APNA is down: all names now resolve to ordinary addresses, and are reached by plain IP."
    show({"state": "down", "agent_running": is_running}, as_json, text)
    if not (is_running and settings.dns.upstream) and switch.is_the_only_resolver(settings):
        note("/etc/resolv.conf names only the agent, so add another nameserver there.")


@app.command()
def up(config: Config = HOST_CONFIG, as_json: Json = False) -> None:
    """Turn APNA on again after `host down`, so that the agent handles this machine's DNS."""
    from apnactl.host import state, switch

    settings = _load(config)
    with suppress(PermissionError):  # a member of `group` can still ask the agent
        state.load(settings)
    is_running = switch.turn(settings, down=False)
    text = "APNA is up: no APNA name leaves this machine in clear."
    show({"state": "up", "agent_running": is_running}, as_json, text)
    if not is_running:
        note("DNS look-ups fail until you start the agent with `apnactl host run`.")


@app.command()
def guard(config: Config = HOST_CONFIG) -> None:
    """Block DNS and APNA traffic while no agent runs, unless the host is down. Run by systemd."""
    from apnactl.host import switch

    if switch.restore(_load_leniently(config)):
        note(f"{switch.WITHOUT_AGENT}.")


@app.command()
def status(config: Config = HOST_CONFIG, as_json: Json = False) -> None:
    """Show what the agent is doing, and why connections failed. Exit with 1 if it has a problem."""
    show_status(ask(config, "status"), as_json)


@app.command()
def flows(config: Config = HOST_CONFIG, as_json: Json = False) -> None:
    """List the flows, with the EphIDs at both ends."""
    show(ask(config, "flows"), as_json)


@app.command()
def callers(
    address: Annotated[
        str | None, typer.Argument(help="An address from a server's log, with or without its port.")
    ] = None,
    at: At = None,
    config: Config = HOST_CONFIG,
    as_json: Json = False,
) -> None:
    """List who has called this server, oldest first, with each caller's AS and EphID."""
    wanted = _log_line(address, at)

    def rows(page: Any) -> Iterator[object]:
        yield from page["rows"]
        while page["next"]:
            page = ask(config, "callers", **wanted, after=page["next"])
            yield from page["rows"]

    show(rows(ask(config, "callers", **wanted, after=0)), as_json)


@app.command()
def shutoff(
    flow: Annotated[
        str,
        typer.Argument(
            metavar="ADDRESS|ID",
            help="A caller's address from a server's log, or an id from `host flows`.",
        ),
    ],
    at: At = None,
    config: Config = HOST_CONFIG,
    as_json: Json = False,
) -> None:
    """Have the sender's own AS stop a flow. The flow is blocked when this command succeeds."""
    if at is None and flow.isalnum():
        done = ask(config, "shutoff", flow_id=flow)
    else:
        done = ask(config, "shutoff_caller", **_log_line(flow, at))
    show(done, as_json, f"AS {done['peer_aid']} has shut off EphID {done['peer_ephid']}.")


@app.command()
def publish(
    name: str,
    port: Annotated[
        list[str] | None,
        typer.Option(
            help="Admit only this port, such as 443 or udp/53, or `all`. May be repeated."
        ),
    ] = None,
    to: Annotated[
        str | None,
        typer.Option(parser=any_address, metavar="IP", help="On a gateway: the server on its LAN."),
    ] = None,
    config: Config = HOST_CONFIG,
    as_json: Json = False,
) -> None:
    """Serve under a name, keep its certificate in DNS, and print that certificate."""
    ports = [] if port == ["all"] else [it for text in port or () for it in _targets(text)]
    published = ask(config, "publish", name=name, ports=ports if port else None, to=to)
    show(published, as_json, published["certificate"])
    if not published["in_dns"]:
        note("No zone in `dns.zones` holds this name, so clients must `host map` this certificate.")


@app.command()
def resolve(name: str, config: Config = HOST_CONFIG, as_json: Json = False) -> None:
    """Look up a name's certificate, or say why it is refused."""
    show(ask(config, "resolve", name=name), as_json)


@app.command()
def revoke(ephid: Ephid, config: Config = HOST_CONFIG, as_json: Json = False) -> None:
    """Have one of this host's own EphIDs revoked, which ends its flows."""
    ask(config, "revoke", ephid=ephid.hex())
    show({"ephid": ephid.hex()}, as_json, f"EphID {ephid.hex()} is revoked.")


@app.command("exec", context_settings={"ignore_unknown_options": True})
def execute(
    command: Annotated[list[str], typer.Argument(metavar="-- COMMAND...")],
    config: Config = HOST_CONFIG,
) -> None:
    """Run a program, with its children, under an EphID of its own."""
    from apnactl.dataplane.programs import APPLICATION_VARIABLE
    from apnactl.runtime.processes import exec_program

    with suppress(PermissionError):  # any user may do this, though only root can ask the agent
        ask(config, "status")
    exec_program(command, os.environ | {APPLICATION_VARIABLE: secrets.token_hex(8)})


@app.command()
def unpublish(name: str, config: Config = HOST_CONFIG, as_json: Json = False) -> None:
    """Stop serving under a name, and end its flows."""
    ask(config, "unpublish", name=name)
    show({"name": name}, as_json, f"{name} is no longer published.")


@app.command("map")
def map_name(
    name: Annotated[str | None, typer.Argument()] = None,
    certificate: Annotated[
        str | None,
        typer.Argument(help="The certificate, a file that holds it, or - for standard input."),
    ] = None,
    address: Annotated[
        IPv4Address | None,
        typer.Option(parser=ipv4_address, metavar="IP", help="The local address for the name."),
    ] = None,
    remove: Annotated[bool, typer.Option("--remove", help="Remove the mapping.")] = False,
    config: Config = HOST_CONFIG,
    as_json: Json = False,
) -> None:
    """Map a name to a certificate without DNS. With no name, list the mappings."""
    if name and certificate and not remove:
        text = text_from(certificate, "v=apna1")
        mapped = ask(config, "map", name=name, certificate=text, address=address and str(address))
        show(mapped, as_json, f"{mapped['address']} {mapped['name']}")
    elif name and remove and not certificate:
        ask(config, "unmap", name=name)
        show({"name": name}, as_json, f"{name} is no longer mapped.")
    elif not name and not remove:
        show(ask(config, "mappings"), as_json)
    else:
        raise typer.BadParameter("give a name with either a certificate or --remove")
