"""`apnactl as rotate-keys` and `apnactl as root`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from apnactl.cli.common import (
    Config,
    Json,
    Reason,
    as_admin_context,
    group,
    note,
    show,
    text_from,
)
from apnactl.defaults import AS_CONFIG, NO_REASON

root = group("Sign descriptors with a root key that is kept off the router.")


class Part(StrEnum):
    EPHID_KEY = "ephid-key"
    KEY_SET = "key-set"


class Leaked(StrEnum):
    KEYS = "keys"
    REGISTRY = "registry"
    ROOT = "root"


def rotate_keys(
    only: Annotated[Part | None, typer.Option(help="Replace only this key.")] = None,
    leaked: Annotated[
        list[Leaked] | None,
        typer.Option(help="Withdraw these leaked keys now, ending every flow. May be repeated."),
    ] = None,
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Make a new EphID key and announce a new key set, without interrupting flows."""
    from apnactl.admin import keys

    with as_admin_context(config) as context:
        done = keys.rotate(context, reason, leaked or (), only)
    show(done, as_json, str(done["draft"]) if done["draft"] else None)
    if done["draft"]:
        note("The root key is not here: take this draft to `as root sign`, then `as root install`.")
    if Leaked.ROOT in (leaked or ()):
        note(
            "If this AS has an RPKI checklist, get a new one with `as proof request` and "
            "`as proof install`, and have the old one revoked: until then it proves the leaked key."
        )
        note(
            "Only ASes that pin this one need the new `as descriptor`. They are cut off until they "
            "`as trust remove` this AS and `as trust add` it. The others find the new key in DNS."
        )
    elif Leaked.KEYS in (leaked or ()):
        note(
            "ASes that pin this one are cut off until they `as trust add` the new `as descriptor`. "
            "The others find it in DNS."
        )
    if {Leaked.KEYS, Leaked.ROOT} & set(leaked or ()) and context.config.discovery.zone is None:
        note("If this AS has records in reverse DNS, replace them with those of `as proof show`.")
    if Leaked.REGISTRY in (leaked or ()):
        note("Every host must join again, with a new invitation.")


@root.command()
def sign(
    draft: Annotated[
        str, typer.Argument(help="The output of `as rotate-keys`, a file that holds it, or -.")
    ],
    key: Annotated[Path, typer.Option(metavar="FILE", help="The AS's root.key.")],
    as_json: Json = False,
) -> None:
    """Sign a draft, and print the descriptor. This needs no configuration and no network."""
    from apnactl.admin import keys

    signed = keys.sign(text_from(draft, prefix="v=apna1"), key)
    show(signed, as_json, str(signed["descriptor"]))
    note(f"Signed serial {signed['serial']} of AS {signed['aid']}.")


@root.command()
def install(
    descriptor: Annotated[
        str, typer.Argument(help="The output of `as root sign`, a file that holds it, or -.")
    ],
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Make a signed draft this AS's descriptor."""
    from apnactl.admin import keys

    with as_admin_context(config) as context:
        show(keys.install(context, text_from(descriptor, prefix="v=apna1"), reason), as_json)
