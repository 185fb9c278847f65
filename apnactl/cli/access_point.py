"""`apnactl ap`."""

from enum import StrEnum
from ipaddress import IPv4Address, IPv6Address
from typing import Annotated, Any

import typer

from apnactl.cli.common import (
    Config,
    Json,
    Reason,
    RunDir,
    StateDir,
    any_address,
    group,
    ipv4_address,
    ipv6_option,
    note,
    show,
    show_status,
)
from apnactl.cli.invitations import InvitationText, PasswordFile, User, credentials
from apnactl.defaults import AP_CONFIG, NO_REASON
from apnactl.errors import UserError

app = group("Share one connection. In NAT mode, `subscriber`, `ephid` and `policy` work on it.")

Inside = Annotated[list[str] | None, typer.Option(metavar="IF", help="A port that faces clients.")]


class Mode(StrEnum):
    NAT = "nat"
    BRIDGE = "bridge"


@app.command()
def join(
    invitation: InvitationText,
    inside: Inside = None,
    inside_address: Annotated[
        IPv4Address | None,
        typer.Option(
            parser=ipv4_address,
            metavar="IP",
            help="The address that clients send to. By default, that of the first inside port.",
        ),
    ] = None,
    inside_address6: Annotated[
        IPv6Address | None, ipv6_option("The IPv6 address that clients send to.", "inside")
    ] = None,
    user: User = None,
    password_file: PasswordFile = None,
    state_dir: StateDir = None,
    run_dir: RunDir = None,
    reason: Reason = NO_REASON,
    config: Config = AP_CONFIG,
    as_json: Json = False,
) -> None:
    """Enrol with a provider, for NAT mode. Run it again, with no option, to add another."""
    from apnactl.ap.join import Choices, join
    from apnactl.wire.packet import dotted

    choices = Choices(inside or [], inside_address, state_dir, run_dir, inside_address6)
    aid = dotted(join(config, *credentials(invitation, user, password_file), choices, reason))
    show({"aid": aid, "config": str(config)}, as_json, f"Joined AS {aid}.")
    note("Start it with `apnactl ap run`, and invite clients with `apnactl subscriber add`.")


@app.command()
def leave(
    registry: Annotated[
        str,
        typer.Argument(
            parser=any_address,
            metavar="IP",
            help="The provider's registry, as `ap status` lists it.",
        ),
    ],
    reason: Reason = NO_REASON,
    config: Config = AP_CONFIG,
) -> None:
    """Remove a provider. The access point must be stopped."""
    from apnactl.ap.join import leave

    leave(config, registry, reason)


@app.command()
def run(
    mode: Annotated[Mode | None, typer.Option(help="Override `mode` in the configuration.")] = None,
    inside: Inside = None,
    outside: Annotated[
        str | None, typer.Option(metavar="IF", help="A bridge's port that faces the AS.")
    ] = None,
    config: Config = AP_CONFIG,
) -> None:
    """Run the access point in the foreground. A bridge needs no file if its ports are given."""
    from msgspec.structs import asdict

    from apnactl.ap import bridge
    from apnactl.ap import config as ap_config
    from apnactl.ap import daemon as nat
    from apnactl.linux import capabilities
    from apnactl.linux.capabilities import Capability
    from apnactl.runtime import daemon

    given: dict[str, Any] = {
        "mode": mode and mode.value,
        "inside": tuple(inside or ()),
        "outside": outside,
    }
    needs_file = config.exists() or not (mode is Mode.BRIDGE and inside)
    values = asdict(ap_config.load(config)) if needs_file else {}
    try:
        settings = ap_config.ApConfig(**values | {key: it for key, it in given.items() if it})
    except ValueError as error:
        raise UserError(str(error), "Correct the options or the configuration") from None
    is_nat = settings.mode == "nat"
    capabilities.require("an access point", Capability.NET_RAW if is_nat else Capability.NET_ADMIN)
    daemon.run(lambda: (nat if is_nat else bridge).run(settings), settings.log_format)


@app.command()
def status(config: Config = AP_CONFIG, as_json: Json = False) -> None:
    """Show what the access point is doing. Exit with 1 if it has a problem."""
    from apnactl.ap import config as ap_config
    from apnactl.runtime import control_socket

    run_dir = ap_config.load(config).run_dir if config.exists() else ap_config.RUN_DIR
    show_status(control_socket.call(run_dir / "ap.sock", "status"), as_json)
