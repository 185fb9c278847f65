import sys
from typing import Annotated

import typer

from apnactl.cli.common import Json, group, note, show
from apnactl.errors import UserError
from benchmarks import router

app = group("Time one part beside its baseline. A speedup above 1 means that we are ahead.")

Quick = Annotated[bool, typer.Option("--quick", help="Take fewer samples.")]


@app.callback()
def benchmarks() -> None:
    """Keeps the benchmark's name a required word."""


@app.command("router")
def time_router(as_json: Json = False, quick: Quick = False) -> None:
    """The XDP program with all checks on, beside the paper's router on this CPU."""
    rows = [row.as_dict() for row in router.measure(rounds=10 if quick else 50)]
    show({"rows": rows} if as_json else rows, as_json)


try:
    app(prog_name="scripts/bench")
except UserError as error:
    note(f"error: {error}")
    sys.exit(1)
