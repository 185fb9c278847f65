"""The border router's control plane, which loads the XDP program and keeps its maps up to date.

No forwarded packet passes through Python. `router.Router.install` has `datapath` load a new copy of
the program, which `compiler` builds from xdp/. Then `sync` fills its maps from the store, and
`ports` swaps it in on each interface. The program and its maps are pinned, so they go on forwarding
while the daemon is down. From then on `sync` applies each change of the store, and `neighbours`
resolves next hops. The AS's own services sit behind `service_link` like any host. The program
reports back through counters and ring buffers, which `metrics`, `errors` and `inspection` read.
`layout` mirrors the C structs, and `bpf` wraps the system call.

`forwarding_check` feeds `failover` with the state of the ports and of the `gateways`, and applies
its conclusions: the detour by another router, and the `aid_address` that a routing daemon follows.

The other modules each serve one of those:

- Loading: `plan` holds the settings, `compiled` caches BCC's output, and `supervisor` keeps a
  running router up to date.
- Tables: `host_table` and `umac_table` make the hosts' entries for `sync`. `peer_table` decides
  which peers are in force, `peering` derives their keys, and `peer_maps` writes their entries.
  `block_table` holds the lasting blocks. `limit_table` decides hosts' rates, which `meters` writes.
- Ports: `topology` finds the NICs under each port, `port_table` writes them to the maps, and
  `attachment` attaches the program, by what `drivers` and `features` know of a NIC.
- Routes: `routes` asks the program where it would send a packet, `peer_routes` does so for a sample
  of the peers, and `health` judges the answers. An `outlet` is a service's way to the router.
- Reports: `counters`, `ring` and `samples` read what the program writes, and `losses` and
  `port_drops` count the frames that a driver drops. A `census` finds the busiest hosts or peers.
"""
