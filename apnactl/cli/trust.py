"""`apnactl as trust`."""

import re
from contextlib import suppress
from ipaddress import IPv4Address
from typing import TYPE_CHECKING, Annotated

import typer

from apnactl.cli.common import (
    Config,
    Json,
    Reason,
    as_admin_context,
    group,
    ipv4_address,
    note,
    opened_from,
    show,
)
from apnactl.defaults import AS_CONFIG, NO_REASON

if TYPE_CHECKING:
    from apnactl.store.records import BlockedAs

app = group("The other ASes that this one exchanges packets with.")

Target = Annotated[
    str,
    typer.Argument(metavar="AS", help="An AID, or an AS number such as 64496 or AS64496."),
]


def _block_of(target: str) -> "BlockedAs":
    from apnactl.store.records import BlockedAs

    text = re.sub(r"(?i)^ASN?\s*", "", target.strip())
    if re.fullmatch("[0-9]{1,10}", text) and int(text) < 1 << 32:
        return BlockedAs("asn", int(text))
    with suppress(ValueError):
        return BlockedAs("aid", int(IPv4Address(text)))
    raise typer.BadParameter(
        f"{target!r} is neither an IPv4 address nor an AS number of up to 4294967295",
        param_hint="'AS'",
    )


@app.command()
def add(
    file: Annotated[
        str, typer.Argument(help="The peers' descriptors, one to a line, or - for standard input.")
    ],
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Trust ASes and pin their root keys, or install newer descriptors. A bad line stops all."""
    from apnactl.admin import descriptor_list, pins
    from apnactl.cli.progress import reporting

    opened, source = opened_from(file, prefix="v=apna1")
    with (
        opened as listed,
        as_admin_context(config) as context,
        reporting() as progress,
        pins.Pinning(context, source, progress) as job,
    ):
        for problem in job.check(descriptor_list.read(listed, source)):
            note(problem)
        job.apply(reason)
    show(job.only | job.counts if as_json else job.only or job.counts, as_json)
    if job.counts["blocked"]:
        note("A pin does not lift a block. See `apnactl as trust blocks`.")


@app.command("list")
def list_all(config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """List the trusted ASes, with what proves each one's key and whether it is blocked."""
    from apnactl.admin import peers

    with as_admin_context(config) as context:
        show(peers.trusted(context), as_json)


@app.command()
def remove(
    aid: Annotated[IPv4Address, typer.Argument(parser=ipv4_address, metavar="AID")],
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Stop exchanging packets with an AS."""
    from apnactl.admin import peers

    with as_admin_context(config) as context:
        peers.distrust(context, int(aid), reason)
        accepts_proofs = bool(context.store.policy.peer_proofs)
    show({"aid": str(aid)}, as_json, f"AS {aid} is no longer trusted.")
    if accepts_proofs:
        note(
            "The policy accepts proofs, so it can be discovered again. "
            f"`apnactl as trust block {aid}` keeps it out."
        )


@app.command()
def block(
    target: Target, reason: Reason = NO_REASON, config: Config = AS_CONFIG, as_json: Json = False
) -> None:
    """Drop all packets from and to an AS. The routers enforce it when this succeeds."""
    from apnactl.admin import blocks

    blocked = _block_of(target)
    with as_admin_context(config) as context:
        done = blocks.block(context, blocked, reason)
    show(done, as_json, f"{blocks.name_of(blocked)} is blocked.")


@app.command()
def unblock(
    target: Target, reason: Reason = NO_REASON, config: Config = AS_CONFIG, as_json: Json = False
) -> None:
    """Lift a block. An AS that is still trusted gets packets again when this succeeds."""
    from apnactl.admin import blocks

    blocked = _block_of(target)
    with as_admin_context(config) as context:
        done = blocks.unblock(context, blocked, reason)
        other = blocks.block_of_its_number(context, blocked)
    show(done, as_json, f"The block of {blocks.name_of(blocked)} is lifted.")
    if other:
        note(f"It is still kept out by the block of {blocks.name_of(other)}.")


@app.command("blocks")
def list_blocks(config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """List the blocked AIDs and AS numbers."""
    from apnactl.admin import blocks

    with as_admin_context(config) as context:
        show(blocks.listed(context), as_json)
