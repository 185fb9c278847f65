"""Finding another program, and handing this process over to it."""

import os
import shutil
import signal
import sysconfig
from collections.abc import Mapping, Sequence
from typing import NoReturn

from apnactl.errors import UserError


def find_program(name: str, *further_places: str) -> str | None:
    """Looks for a program beside our own command, then on the PATH and in `further_places`."""
    places = [sysconfig.get_path("scripts"), *os.get_exec_path(), *further_places]
    return shutil.which(name, path=os.pathsep.join(places))


def exec_program(command: Sequence[str], environment: Mapping[str, str]) -> NoReturn:
    for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores them, and that is inherited
        signal.signal(number, signal.SIG_DFL)
    try:
        os.execvpe(command[0], list(command), environment)
    except (OSError, ValueError) as error:
        cause = f"cannot run {command[0]!r}: {getattr(error, 'strerror', error)}"
        raise UserError(cause, "Check its name, or install it") from None
