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
"""
