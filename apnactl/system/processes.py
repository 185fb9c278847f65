"""Handing this process over to another program."""

import os
import signal
from collections.abc import Mapping, Sequence
from typing import NoReturn

from apnactl.errors import UserError


def become(command: Sequence[str], environment: Mapping[str, str]) -> NoReturn:
    for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores them, and that is inherited
        signal.signal(number, signal.SIG_DFL)
    try:
        os.execvpe(command[0], list(command), environment)
    except (OSError, ValueError) as error:
        cause = f"cannot run {command[0]!r}: {getattr(error, 'strerror', error)}"
        raise UserError(cause, "Check its name, or install it") from None
