"""`apnactl`."""

import atexit
import errno
import gc
import os
import signal
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from apnactl.cli import (
    access_point,
    autonomous_system,
    decode,
    ephid,
    gateway,
    host,
    icmp,
    lab,
    policy,
    router,
    streams,
    subscriber,
)
from apnactl.cli.common import Json, group, note, show
from apnactl.defaults import AP_CONFIG, AS_CONFIG, CONFIG_VARIABLE, HOST_CONFIG
from apnactl.errors import UserError

# dnspython mentions DSA as it is imported. We never validate with it.
warnings.filterwarnings("ignore", "DSA is deprecated")

app = group("APNA: every packet is accountable to its ISP, and anonymous to everyone else.")
app.add_typer(autonomous_system.app, name="as")
app.add_typer(router.app, name="router")
app.add_typer(subscriber.app, name="subscriber")
app.add_typer(ephid.app, name="ephid")
app.add_typer(policy.app, name="policy")
app.add_typer(host.app, name="host")
app.add_typer(gateway.app, name="gateway")
app.add_typer(access_point.app, name="ap")
app.add_typer(lab.app, name="lab")
app.command()(decode.decode)
app.command()(icmp.ping)
app.command()(icmp.traceroute)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"apnactl {version('apnactl')}")
        raise typer.Exit


@app.callback()
def options(
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The configuration, for any command.")
    ] = None,
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    if config:
        os.environ[CONFIG_VARIABLE] = str(config)


@app.command()
def demo() -> None:
    """Demonstrate APNA in a lab on this machine, check each step, and clean up."""
    from apnactl.demo.story import run

    run()


@app.command()
def doctor(
    bundle: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write a .tar.gz for support, with no secret and no subscriber."
        ),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(
            envvar=CONFIG_VARIABLE, metavar="FILE", help="The configuration of any daemon."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Check that this machine and its configuration can run. Exit with 1 if a check fails."""
    from apnactl.doctor import examination

    config = config or next(
        (path for path in (AS_CONFIG, AP_CONFIG, HOST_CONFIG) if path.exists()), None
    )
    found, settings = examination.examine(config)
    show([finding._asdict() for finding in found], as_json)
    if bundle:
        examination.write_bundle(bundle, found, config, settings)
    if any(finding.result == "failure" for finding in found):
        raise typer.Exit(1)


def main() -> None:
    atexit.register(gc.freeze)  # collecting every module at exit would take a sixth of a command
    for number in (signal.SIGTERM, signal.SIGHUP):  # as for Ctrl-C, clean-up runs
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, lambda received, _: sys.exit(128 + received))
    streams.prepare()
    try:
        _run()
    except streams.PipeClosedError:
        sys.exit(128 + signal.SIGPIPE)
    except UserError as error:
        _fail(error)
    except OSError as error:
        _fail(_explained(error))


def _explained(error: OSError) -> UserError:
    cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    if isinstance(error, PermissionError):
        return UserError(cause, "Run it as root, with sudo")
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return UserError(cause, "Free some space on that disk, and try again")
    if error.filename:
        return UserError(cause, "Check the path, and try again")
    return UserError(cause, "Run `apnactl doctor` to check this machine, and try again")


def _run() -> None:
    try:
        app(prog_name="apnactl")
    except SystemExit as ending:
        if not ending.code:
            sys.stdout.flush()
        raise
    finally:
        streams.flush_quietly()


def _fail(error: UserError) -> None:
    note(f"error: {error}")
    sys.exit(1)
