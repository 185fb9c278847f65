"""`apnactl host`."""

import re
import socket
from pathlib import Path
from typing import Annotated, Any

import typer

from apnactl.cli.common import (
    HOST_CONFIG,
    Config,
    Json,
    RunDir,
    StateDir,
    group,
    note,
    show,
    show_status,
    text_from,
)
from apnactl.errors import ProtocolError, UserError

app = group("Connect this machine's programs through APNA.")

_PROTOCOLS = {"tcp": socket.IPPROTO_TCP, "udp": socket.IPPROTO_UDP}


def _ask(config: Path, command: str, **arguments: object) -> Any:
    from apnactl.host import config as host_config
    from apnactl.system import admin

    return admin.call(host_config.load(config).admin_socket, command, **arguments)


def _targets(port: str) -> list[tuple[int, int]]:
    match = re.fullmatch(r"(?:(tcp|udp)/)?([0-9]{1,5})", port.lower())
    if not match or not 0 < int(match[2]) < 65536:
        raise typer.BadParameter(
            f"{port!r} is not like 443, tcp/443 or udp/53", param_hint="--port"
        )
    return [(_PROTOCOLS[name], int(match[2])) for name in _PROTOCOLS if match[1] in (None, name)]


@app.command()
def join(
    invitation: Annotated[
        str, typer.Argument(help="The invitation, a file that holds it, or - for standard input.")
    ],
    state_dir: StateDir = None,
    run_dir: RunDir = None,
    config: Config = HOST_CONFIG,
    as_json: Json = False,
) -> None:
    """Enrol this machine with an AS. The directories go into a configuration if there is none."""
    from apnactl.host.join import join
    from apnactl.protocol.invitation import Invitation
    from apnactl.protocol.packet import dotted

    try:
        parsed = Invitation.from_text(text_from(invitation, prefix="apna1-"))
    except ProtocolError as error:
        raise UserError(str(error), "Copy all of what `apnactl subscriber add` printed") from None
    aid = dotted(join(config, parsed, {"state_dir": state_dir, "run_dir": run_dir}).aid)
    show({"aid": aid, "config": str(config)}, as_json, f"Joined AS {aid}.")
    note("Start the agent with `apnactl host run`.")


@app.command()
def run(config: Config = HOST_CONFIG) -> None:
    """Run the agent in the foreground."""
    from apnactl.host import config as host_config
    from apnactl.host import daemon as host_daemon
    from apnactl.system import daemon

    host_daemon.require_privileges()
    settings = host_config.load(config)
    daemon.run(lambda: host_daemon.run(settings))


@app.command()
def status(config: Config = HOST_CONFIG, as_json: Json = False) -> None:
    """Show what the agent is doing, and why connections failed. Exit with 1 unless all is well."""
    show_status(_ask(config, "status"), as_json)


@app.command()
def flows(config: Config = HOST_CONFIG, as_json: Json = False) -> None:
    """List the flows, with the EphIDs at both ends."""
    show(_ask(config, "flows"), as_json)


@app.command()
def shutoff(
    flow: Annotated[str, typer.Argument(help="An id from `host flows`.")],
    config: Config = HOST_CONFIG,
    as_json: Json = False,
) -> None:
    """Have the sender's own AS stop a flow. It is in force when this succeeds."""
    done = _ask(config, "shutoff", flow_id=flow)
    show(done, as_json, f"AS {done['peer_aid']} has shut off EphID {done['peer_ephid']}.")


@app.command()
def publish(
    name: str,
    port: Annotated[
        list[str] | None,
        typer.Option(help="Admit only this port, such as 443 or udp/53. May be repeated."),
    ] = None,
    config: Config = HOST_CONFIG,
    as_json: Json = False,
) -> None:
    """Serve under a name, and print the certificate for clients' `host map`."""
    ports = [target for text in port or () for target in _targets(text)]
    published = _ask(config, "publish", name=name, ports=ports)
    show(published, as_json, published["certificate"])


@app.command()
def unpublish(name: str, config: Config = HOST_CONFIG, as_json: Json = False) -> None:
    """Stop serving under a name, and end its flows."""
    _ask(config, "unpublish", name=name)
    show({"name": name}, as_json, f"{name} is no longer published.")


@app.command("map")
def map_name(
    name: Annotated[str | None, typer.Argument()] = None,
    certificate: Annotated[
        str | None,
        typer.Argument(help="The certificate, a file that holds it, or - for standard input."),
    ] = None,
    remove: Annotated[bool, typer.Option("--remove", help="Forget the name.")] = False,
    config: Config = HOST_CONFIG,
    as_json: Json = False,
) -> None:
    """Give a server's name its certificate and a local address. With no name, list them."""
    if name and certificate and not remove:
        mapped = _ask(config, "map", name=name, certificate=text_from(certificate, "v=apna1"))
        show(mapped, as_json, f"{mapped['address']} {mapped['name']}")
        note("Programs reach it at that address. Add the line to /etc/hosts to use the name.")
    elif name and remove and not certificate:
        _ask(config, "unmap", name=name)
        show({"name": name}, as_json, f"{name} is no longer mapped. Remove it from /etc/hosts too.")
    elif not name and not remove:
        show(_ask(config, "mappings"), as_json)
    else:
        raise typer.BadParameter("give a name with either a certificate or --remove")
