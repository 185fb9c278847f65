"""`apnactl subscriber`."""

from apnactl.cli.common import Config, Json, group, show
from apnactl.defaults import AS_CONFIG

app = group("The customers of this AS.")


@app.command()
def add(name: str, config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """Add a subscriber, and print the invitation with which one host can join."""
    from apnactl.isp.operator import operating

    with operating(config) as operator:
        added = operator.add_subscriber(name)
    show(added, as_json, added["invitation"])


@app.command()
def invite(name: str, config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """Print a new invitation. The host that uses it replaces the subscriber's present one."""
    from apnactl.isp.operator import operating

    with operating(config) as operator:
        invited = operator.invite(name)
    show(invited, as_json, invited["invitation"])


@app.command("list")
def list_all(config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """List the subscribers."""
    from apnactl.isp.operator import operating

    with operating(config) as operator:
        show(operator.subscribers(), as_json)


@app.command("show")
def show_one(name: str, config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """Show one subscriber and its host."""
    from apnactl.isp.operator import operating

    with operating(config) as operator:
        show(operator.subscriber(name), as_json)
