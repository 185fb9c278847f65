"""The border router's control plane, which loads the XDP program and keeps its maps up to date.

No forwarded packet passes through Python. `router.Router.install` loads a new copy of the `program`
by the settings in `plan`, fills its `tables` from the store, and swaps it in on the `interfaces`.
The program and its maps are pinned, so they go on forwarding while the daemon is down. From then on
`supervisor` applies each change of the store, and `routing` watches the next hops.

`layout` mirrors the C structs. The program reports back through counters and ring buffers, which
`metrics`, `errors` and `inspection` read, and a `census` finds the busiest hosts or peers. An
`outlet` is a service's way to the router.
"""
