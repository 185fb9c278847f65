"""A lab with each kind of daemon on the way to one server.

client ──── ap ───────┬── router-a ── transit ── router-b ── server
laptop ──── gateway ──┘       └───────── dns ────────┘
"""

import tempfile
from contextlib import contextmanager

from tests.support.labs import TWO_AS, link, running, with_keys

# Nobody is slowed down or cut off, however many flows it opens and has shut off.
_LENIENT = """\
quotas.new_hids_per_day = 1000000
quotas.server_ephids_per_hour = 100000
quotas.relayed_ephids_per_day = 10000000
sanctions.halve_rate_every = 1024
sanctions.slowest_ephids_per_minute = 120000
lifetimes.rounding = "1s"
blocks.after = 0
"""
_NODES = """
[nodes.ap]
role = "ap"
subscriber_of = "router-a"
inside = ["lan"]

[nodes.gateway]
role = "gateway"
subscriber_of = "router-a"

[nodes.laptop]
role = "plain"
gateway = "gateway"
"""
_LINKS = (
    link("client eth0 198.51.100.74/27", "ap lan 198.51.100.65/27"),
    link("ap eth0 198.51.100.42/27", "router-a to-ap 198.51.100.33/27"),
    link("laptop eth0 198.51.100.106/27", "gateway lan 198.51.100.97/27"),
)


def every_daemon(policy):
    text = (
        TWO_AS.replace('subscriber_of = "router-a"', 'subscriber_of = "ap"')
        .replace('inside = ["inside"]', 'inside = ["inside", "to-ap"]', 1)
        .replace('node = "client"', 'node = "gateway"')
        .replace('100.10/25"', '100.10/27"')
        .replace('100.1/25"', '100.1/27"')
    )
    text = "\n".join([text, _NODES, *_LINKS])
    return under_policy(text, _LENIENT + policy, "router_a", "router_b", "ap")


@contextmanager
def under_policy(text, policy, *nodes):
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
        file.write(policy)
        file.flush()
        with running(with_keys(text, **dict.fromkeys(nodes, f'policy = "{file.name}"'))) as lab:
            yield lab
