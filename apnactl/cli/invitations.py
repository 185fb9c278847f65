"""What `host join` and `ap join` take."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from apnactl.cli.common import text_from, text_of_file
from apnactl.errors import ProtocolError, UserError

if TYPE_CHECKING:
    from apnactl.protocol.invitation import Invitation

InvitationText = Annotated[
    str, typer.Argument(help="The invitation, a file that holds it, or - for standard input.")
]
User = Annotated[
    str | None, typer.Option(help="Sign in by password, with the AS's public invitation.")
]
PasswordFile = Annotated[
    str | None,
    typer.Option(
        metavar="FILE", help="Holds the password; - for standard input. Else it is asked for."
    ),
]

_MAX_PASSWORD = 256  # longer than RADIUS takes, and short enough for a datagram


def credentials(
    invitation: str, user: str | None, password_file: str | None
) -> tuple["Invitation", bytes]:
    """With the login, which is empty unless there is a user."""
    from apnactl.protocol.invitation import Invitation

    try:
        parsed = Invitation.from_text(text_from(invitation, prefix="apna1-"))
    except ProtocolError as error:
        raise UserError(str(error), "Copy all of what `apnactl subscriber add` printed") from None
    if not (user or any(parsed.token)):
        raise UserError("this invitation is for signing in by password", "Give --user")
    return parsed, f"{user}\0{_password(password_file)}".encode(errors="replace") if user else b""


def _password(file: str | None) -> str:
    if file is None and sys.stdin.isatty():
        return str(typer.prompt("Password", hide_input=True, err=True))
    return text_of_file(file or "-").partition("\n")[0][:_MAX_PASSWORD]
