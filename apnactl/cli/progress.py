"""How a long command shows that it is getting on."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from apnactl.cli.common import note

_LINE_EVERY = 2.0  # seconds


@contextmanager
def reporting() -> Iterator[Callable[[str, int, int], None]]:
    """A bar on a terminal, and now and then a line in a log."""
    last_line = time.monotonic()
    with Progress(
        console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task("")

        def report(stage: str, done: int, total: int) -> None:
            nonlocal last_line
            bar.update(task, description=stage, completed=done, total=max(total, done))
            if bar.disable and time.monotonic() >= last_line + _LINE_EVERY:
                last_line = time.monotonic()
                note(f"{stage}: {done:,} of {max(total, done):,}")

        yield report
