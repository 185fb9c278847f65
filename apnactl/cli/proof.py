"""`apnactl as proof`."""

from typing import Annotated, Any

import typer

from apnactl.cli.common import (
    Config,
    Json,
    Reason,
    as_admin_context,
    group,
    note,
    opened_input,
    show,
)
from apnactl.defaults import AS_CONFIG, NO_REASON

app = group("Prove this AS's root key to other ASes, by RPKI or DNSSEC.")

_PASTE = "Replace the records in the reverse zone with the output of `apnactl as proof show`."


@app.command()
def request(reason: Reason = NO_REASON, config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """Print the file that an RPKI Signed Checklist must cover."""
    from apnactl.admin import proof

    with as_admin_context(config) as context:
        asked = proof.request(context, reason)
    show(asked, as_json, str(asked["claim"]))
    note(
        f"Have this file signed in a checklist with the resources {asked['prefix']} and "
        f"AS{asked['asn']}, and give the result to `apnactl as proof install`."
    )


@app.command()
def install(
    file: Annotated[
        str, typer.Argument(help="The checklist in DER, base64 or PEM, or - for standard input.")
    ],
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Validate an RPKI Signed Checklist, and make it this AS's proof."""
    from apnactl.admin import proof
    from apnactl.runtime import inputs

    opened, source = opened_input(file)
    with opened as saved:
        data = b"".join(inputs.chunks(saved, source, inputs.MAX_TEXT))
    with as_admin_context(config) as context:
        done = proof.install(context, proof.checklist_in(data, source), reason)
    show(done, as_json, f"The checklist proves this AS's root key until {done['expires']}.")
    if context.config.discovery.zone is None:
        note(_PASTE)


@app.command("show")
def show_proof(
    zone: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The reverse zone, if it is delegated as in RFC 2317."),
    ] = None,
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Show what proves this AS's root key, and print its DNS records as for a zone file."""
    from apnactl.admin import proof

    with as_admin_context(config) as context:
        shown: dict[str, Any] = proof.show(context, zone, reason)
    comments = [
        f"An RPKI Signed Checklist proves this AS's root key until {shown['expires']}."
        if shown["checklist"] == "current"
        else "This AS has no current checklist. Only DNSSEC in this zone can prove its root key.",
        f"The daemon keeps these records up to date in the zone {shown['updated_zone']}"
        if shown["updated_zone"]
        else "Replace these records whenever the descriptor or the checklist changes.",
    ]
    if shown["alias"]:
        comments.append(f"The parent zone must have the alias {shown['alias']}")
    show(shown, as_json, "\n".join([*(f"; {it}" for it in comments), *shown["records"]]))
    for warning in shown["warnings"]:
        note(f"warning: {warning}")


@app.command()
def remove(reason: Reason = NO_REASON, config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """Stop publishing the checklist."""
    from apnactl.admin import proof

    with as_admin_context(config) as context:
        removed = proof.remove(context, reason)
    show(
        removed, as_json, "The checklist is removed. Only DNSSEC can prove this AS's root key now."
    )
    if context.config.discovery.zone is None:
        note(_PASTE)
