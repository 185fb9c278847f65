import pytest

from tests.support.labs import link, running, topology_text, with_keys

# Every daemon that has a control socket, and both kinds of store.
TOPOLOGY = f"""
{with_keys(topology_text("access-point"), router_b='etcd = ["etcd"]')}
[nodes.etcd]
role = "etcd"
[nodes.plain]
role = "plain"
gateway = "guest"
{link("etcd eth0 203.0.113.18/30", "router-b etcd 203.0.113.17/30")}
{link("plain eth0 192.0.2.130/28", "guest lan 192.0.2.129/28")}
""".replace('[nodes.guest]\nrole = "host"', '[nodes.guest]\nrole = "gateway"')


@pytest.fixture(scope="module")
def typed():
    """The commands that brought the lab up, each with its output."""
    return []


@pytest.fixture(scope="module")
def lab(typed):
    text = with_keys(TOPOLOGY, server="config = 'group = \"users\"'")
    with running(text, lambda *command: typed.append(command)) as up:
        yield up
