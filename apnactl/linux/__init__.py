"""Linux's networking: netlink, nftables, namespaces, capabilities and batched sockets.

A daemon describes the network that it needs as a list of `Resource`s: links, addresses, sysctls,
routes, rules and an nftables table. Each compares itself with the kernel and changes only what
differs. One `Reconciler` goes through that list at the start and whenever the kernel announces a
change, and whatever it cannot restore becomes a problem in the daemon's status.
"""
