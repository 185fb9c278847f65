"""The checks that keep a packet from passing the forwarder of a host or an access point.

The C extension is compared with the Python reference, so the reference's checks stand for both.
"""

from tests.mutants.mutant import always, never, of, swap, without

COMPARISONS = ("tests/dataplane/test_speedups.py",)
FORWARDER = ("tests/dataplane/test_forwarder.py",)
ROUTES = ("tests/relay/test_routes.py",)

MUTANTS = [
    *of(
        "apnactl/dataplane/forwarder.py",
        COMPARISONS,
        always("self._link.has_brought(packet, monotonic)"),
        never("n >= limits.REKEY_AFTER_PACKETS"),
        swap("session.mark_received(n, monotonic)", "pass"),
        never("now.monotonic >= session.permit_until"),
        without("session.skip_nonces(now)"),
        always("flow.packet_credit >= 1"),
        always("flow.byte_credit >= len(segment)"),
    ),
    *of(
        "apnactl/transport/session_keys.py",
        COMPARISONS,
        never("self.sent >= limits.REJECT_AFTER_PACKETS"),
        never("monotonic >= self.ends"),
        never("not self.is_fresh(n)"),
    ),
    *of(
        "apnactl/relay/forwarder.py",
        COMPARISONS,
        always("source[0] == route.client.peer[0]"),
        always("packet.time >= route.not_before"),
        always("has_valid_mac(route.client_mac_key, data)"),
        always("route.window.accept_counter(packet.ctr)"),
        always("route.uplink is uplink"),
    ),
    *of(
        "apnactl/dataplane/tunnel.py",
        FORWARDER,
        swap("self._forwarder.remove_flow(flow.entry)", "pass"),
    ),
    *of("apnactl/relay/table.py", ROUTES, swap("self.forwarder.clear()", "pass", "EphidInfo)):")),
    *of(
        "apnactl/relay/forwarding.py",
        ROUTES,
        never("vias != self._vias"),
        swap("min(info.expires, client.host.lease_end)", "info.expires"),
        swap("min(info.expires, client.host.lease_end)", "client.host.lease_end"),
    ),
]
