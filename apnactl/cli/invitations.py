"""The invitation and the password that `host join` and `ap join` take."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from apnactl.cli.common import note, text_from, text_of_file
from apnactl.errors import ProtocolError, UserError

if TYPE_CHECKING:
    from apnactl.wire.invitation import Invitation

InvitationText = Annotated[
    str, typer.Argument(help="The invitation, a file that holds it, or - for standard input.")
]
User = Annotated[
    str | None, typer.Option(help="Sign in by password, with the AS's public invitation.")
]
PasswordFile = Annotated[
    str | None,
    typer.Option(
        metavar="FILE",
        help="Read the password from this file, or from standard input for -, without a prompt.",
    ),
]


def credentials(
    invitation: str, user: str | None, password_file: str | None
) -> tuple["Invitation", bytes]:
    """Returns the parsed invitation and the RADIUS login, which is empty without `user`."""
    from apnactl.wire.invitation import Invitation

    try:
        parsed = Invitation.from_text(text_from(invitation, prefix="apna1-"))
    except ProtocolError as error:
        raise UserError(str(error), "Copy all of what `apnactl subscriber add` printed") from None
    if not (user or any(parsed.token)):
        raise UserError("this invitation is for signing in by password", "Give --user")
    return parsed, _login(user, password_file) if user else b""


def _login(user: str, file: str | None) -> bytes:
    from apnactl.control.rs.radius import MAX_PASSWORD
    from apnactl.control.subscribers.accounts import canonical

    name, password = canonical(user), _password(file).encode(errors="replace")
    if not 0 < len(password) <= MAX_PASSWORD:
        raise UserError(
            f"RADIUS takes a password of 1 to {MAX_PASSWORD} bytes", "Give it on the first line"
        )
    if password != password.strip():
        note("warning: the password begins or ends with a space, which is part of it.")
    return f"{name}\0".encode() + password


def _password(file: str | None) -> str:
    from apnactl.runtime.inputs import read_secret

    if file is None and sys.stdin and sys.stdin.isatty():
        return str(typer.prompt("Password", hide_input=True, err=True))
    text = read_secret(Path(file), "--password-file") if file and file != "-" else text_of_file("-")
    return next((line for line in text.split("\n") if line.strip()), "")
