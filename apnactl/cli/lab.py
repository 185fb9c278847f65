"""`apnactl lab`."""

from typing import Annotated

import typer

from apnactl.cli.common import Json, group, note, show

app = group("A network of namespaces on this machine that runs the real daemons.")

_DEFAULT = "apna"
Name = Annotated[
    str, typer.Option(envvar="APNACTL_LAB", help="Labs with different names can be up together.")
]


@app.command()
def up(
    topology: Annotated[str, typer.Argument(help="A shipped topology or a TOML file.")] = "two-as",
    name: Name = _DEFAULT,
    monitor: Annotated[
        bool, typer.Option("--monitor", help="Also start a Prometheus that scrapes every daemon.")
    ] = False,
    monitor_port: Annotated[
        int, typer.Option(min=1, max=65535, metavar="PORT", help="Prometheus's port on 127.0.0.1.")
    ] = 9090,
    as_json: Json = False,
) -> None:
    """Build the lab, and return when traffic can flow."""
    from apnactl.lab import knot, setup
    from apnactl.lab.lab import Lab
    from apnactl.lab.monitor import check
    from apnactl.lab.topology import load

    lab, plan = Lab(name), load(topology)
    if monitor and not lab.is_up:  # or its own Prometheus would be blamed for the port
        check(monitor_port)
    setup.up(lab, plan)
    try:
        if monitor:
            lab.monitor.start(lab.nodes.values(), monitor_port)
    except BaseException:
        lab.down()
        raise
    if not knot.executable():
        note("Knot DNS is not installed, so names were mapped by hand.")
    status(name, as_json)


@app.command()
def down(name: Name = _DEFAULT) -> None:
    """Stop everything that runs in the lab, and remove it."""
    from apnactl.lab.lab import Lab

    lab = Lab(name)
    was_up = lab.is_up
    lab.down()
    note("The lab is down." if was_up else "The lab was not up.")


@app.command()
def status(name: Name = _DEFAULT, as_json: Json = False) -> None:
    """List the nodes, and the URL of any Prometheus. Exit with 1 if the lab is not up."""
    from apnactl.lab.lab import Lab

    lab = Lab(name)
    nodes = {
        node.name: {"role": node.role, "netns": node.netns, "addresses": node.addresses}
        | {"pids": node.pids, "log": str(node.log) if node.log.exists() else None}
        for node in lab.require_up().values()
    }
    rows = [{"node": node, **fields} for node, fields in nodes.items()]
    url = lab.monitor.url
    show({"nodes": nodes, "monitor": url} if as_json else rows, as_json)
    if url and not as_json:
        print(f"\nPrometheus: {url}")


@app.command("exec", context_settings={"ignore_unknown_options": True})
def execute(
    node: str,
    command: Annotated[list[str], typer.Argument(metavar="-- COMMAND...")],
    name: Name = _DEFAULT,
) -> None:
    """Run a command on a node. There, `apnactl` finds the node's configuration by itself."""
    from apnactl.lab.lab import Lab

    lab = Lab(name)
    lab[node].execute(command, lab.commands)


@app.command()
def stop(
    node: str,
    kill: Annotated[bool, typer.Option("--kill", help="Use SIGKILL, as in a crash.")] = False,
    name: Name = _DEFAULT,
) -> None:
    """Stop a node's daemon."""
    from apnactl.lab.lab import Lab

    Lab(name)[node].stop(kill=kill)


@app.command()
def start(node: str, name: Name = _DEFAULT) -> None:
    """Start a node's daemon again, and return when it is ready."""
    from apnactl.lab.lab import Lab

    started = Lab(name)[node]
    started.start()
    started.wait_until_ready()
