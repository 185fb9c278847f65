"""A host's whole life, with loss and delay on its own link and between the ASes."""

import random
import time
from contextlib import contextmanager

from apnactl.admin import subscribers
from apnactl.dns.lookup import FAILURE_CACHED_FOR
from apnactl.errors import UserError
from apnactl.lab import probes
from apnactl.lab.probes import ask
from apnactl.lab.waiting import eventually
from tests.faults.bad_link import PORTS, BadLink
from tests.faults.network import under_policy
from tests.faults.newcomers import admin_context_of
from tests.support.labs import (
    NAME,
    TWO_AS,
    Sockets,
    assert_carries_a_stream,
    assert_flowing,
    link,
    resolved,
)

_BRIEF = """lifetimes.short = "20s"
lifetimes.lease = "16s"
lifetimes.rounding = "1s"
quotas.new_hids_per_day = 100000
sanctions.halve_rate_every = 1024
blocks.after = 0
"""
_PATIENCE = 120  # TCP backs off for long when it loses one segment several times
_CUTS = {
    "own-link": ("client eth0 198.51.100.10/25", "router-a inside 198.51.100.1/25"),
    "long-haul": ("router-a outside 203.0.113.1/30", "transit to-a 203.0.113.2/30"),
}


@contextmanager
def on_bad_links(seed):
    text = TWO_AS
    for name, ends in _CUTS.items():
        text = text.replace(link(*ends), "")
        text += f'[nodes.{name}]\nrole = "bridge"\ninside = ["in"]\noutside = ["out"]\n'
        text += "".join(link(f"{name} {port}", end) for port, end in zip(PORTS, ends, strict=True))
    with (
        under_policy(text, _BRIEF, "router_a") as lab,
        BadLink(lab["own-link"], random.Random(2 * seed)) as own,
        BadLink(lab["long-haul"], random.Random(2 * seed + 1)) as long_haul,
    ):
        yield lab, (own, long_haul)


class Life(Sockets):
    """Each step raises UserError or OSError where a user would be told to try again."""

    @property
    def steps(self):
        return (
            self.join,
            self.bootstrap_and_issuance,
            self.look_up,
            self.connect,
            self.transfer,
            self.rekey_and_renew,
            self.shut_off,
        )

    def join(self):
        self.lab["client"].stop()
        with admin_context_of(self.lab["router-a"]) as context:
            invitation = invitation_for(context, "client")
        probes.report(self.lab["client"], "host", "join", invitation)

    def bootstrap_and_issuance(self):
        self.lab["client"].start()
        self.lab["client"].wait_until_ready()
        eventually(lambda: ask(self.lab["client"], "status")["spare_ephids"])

    def look_up(self):
        if not resolved(self.lab["client"], NAME):
            time.sleep(FAILURE_CACHED_FOR)  # or the next try would get this same failure
            raise UserError(f"{NAME} has no address", "Try again")

    def connect(self):
        self._lasting, self._bulk = self.tcp(), self.tcp()
        self._at_first = self._ephid_and_lease()
        for end in (*self._lasting, *self._bulk):
            end.settimeout(_PATIENCE)

    def transfer(self):
        assert_carries_a_stream(*self._bulk, size=32 << 10)

    def rekey_and_renew(self):
        def both_are_new():
            assert_flowing(self._lasting)
            return self._at_first.isdisjoint(self._ephid_and_lease())

        eventually(both_are_new, _PATIENCE)
        assert_flowing(self._lasting)

    def shut_off(self):
        server, router = self.lab["server"], self.lab["router-a"]
        stopped = ask(server, "shutoff", flow_id=self.flow_of("server", self._lasting[1])["id"])
        traced = probes.report(router, "ephid", "trace", stopped["peer_ephid"], "--reason=test")
        assert traced["revoked"], traced

    def _ephid_and_lease(self):
        ephid = self.flow_of("client", self._lasting[0])["local_ephid"]
        return {ephid, ask(self.lab["client"], "status")["lease_ends"]}


def lived(lab, tries=10):
    """Yields each step's name, its seconds, and why any earlier tries of it failed."""
    with Life(lab) as life:
        for step in life.steps:
            began, failures = time.monotonic(), []
            for _ in range(tries):
                try:
                    step()
                    break
                except (UserError, OSError) as error:
                    failures.append(repr(error))
            else:
                raise AssertionError(f"{step.__name__} keeps failing: {failures}")
            yield step.__name__, time.monotonic() - began, failures


def invitation_for(context, name):
    with subscribers.inviting(context, name, None, "a test") as made:
        return made["invitation"]
