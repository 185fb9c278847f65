"""Where the router's packets go next, and whether it has a way out.

`routes` asks the program where it would send a packet, `peer_routes` does so for a sample of the
peers, and `health` judges the answers. `neighbours` resolves next hops.

`forwarding_check` feeds `failover` with the state of the ports and of the `gateways`, and applies
its conclusions: the detour by another router, and the `aid_address` that a routing daemon follows.
"""
