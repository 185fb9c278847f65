"""Progress reports for long commands."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from apnactl.cli.common import note

_LINE_EVERY = 2.0  # seconds


@contextmanager
def reporting() -> Iterator[Callable[[str, int, int | None], None]]:
    """Yields a callback that draws a bar on a terminal, and otherwise logs a line every 2 s."""
    last_line = time.monotonic()
    with Progress(
        console=Console(stderr=True),
        transient=True,
        auto_refresh=False,  # its thread would take a Ctrl-Z that must wait
        disable=not sys.stderr.isatty(),
    ) as bar:
        task = bar.add_task("")

        def report(stage: str, done: int, total: int | None) -> None:
            nonlocal last_line
            bar.update(
                task,
                description=stage,
                completed=done,
                total=total and max(total, done),
                refresh=True,
            )
            if bar.disable and time.monotonic() >= last_line + _LINE_EVERY:
                last_line = time.monotonic()
                note(f"{stage}: {done:,}" + (f" of {max(total, done):,}" if total else ""))

        yield report
