"""What the ASes of a lab need to discover each other: reverse zones, and an RPKI."""

import stat
from functools import partial

from apnactl.dns import as_records
from apnactl.errors import UserError
from apnactl.lab import knot
from apnactl.lab.lab import Lab
from apnactl.lab.node import LabNode
from apnactl.lab.topology import Node, Topology
from apnactl.lab.waiting import eventually
from apnactl.runtime.config import quoted


class Proofs:
    def __init__(self, lab: Lab, topology: Topology, dns: LabNode) -> None:
        self._lab = lab
        self._topology = topology
        self._dns = dns
        self._plans = topology.discovered()
        self.zones = {it.aid: knot.reverse_zone(str(it.aid)) for it in self._plans.values()}
        self._anchor = ""

    def create_rpki(self) -> None:
        """Makes each AS the holder of its AID and AS number, even one that starts with DNSSEC."""
        self._lab.rpki.create()
        for name, plan in self._plans.items():
            self._lab.rpki.add_holder(name, [f"{plan.aid}/32"], [str(plan.asn)])
        for directory in (self._lab.directory, *self._lab.directory.parents[:2]):
            directory.chmod(directory.stat().st_mode | stat.S_IXOTH)  # for rpki-client's user

    def complete_chain(self) -> None:
        self._dns.wait_until_ready()
        with self._dns.entered():
            self._anchor = self._dns.knot.complete_reverse_chain(self.zones.values())

    def settings(self, name: str) -> dict[str, str]:
        """Returns what the operator of an AS would add to its configuration, as TOML values."""
        settings = {
            "discovery.trust_anchors": f"[{quoted(self._anchor)}]",
            "discovery.rpki_cache": quoted(self._lab.rpki.cache),
            "discovery.rpki_tals": quoted(self._lab.rpki.tals),
        }
        if zone := self.zones.get(self._topology.nodes[name].aid):
            key = quoted(self._dns.knot.key_file)
            settings["discovery.zone"] = f"{{ name = {quoted(zone)}, key_file = {key} }}"
        return settings

    def wait_until_published(self) -> None:
        for name, plan in self._plans.items():
            try:
                with self._dns.entered():
                    eventually(partial(self._has_published, plan))
            except TimeoutError:
                raise UserError(
                    f"{name} did not publish its records in the reverse zone",
                    "Check its route to the node of role 'dns', and its `config`",
                ) from None

    def _has_published(self, plan: Node) -> bool:
        assert plan.aid
        texts = self._dns.knot.records(str(as_records.owner_of(int(plan.aid))), "TXT")
        found = as_records.read(int(plan.aid), texts)
        return bool(found.checklist if plan.proof == "rpki" else found.descriptor)
