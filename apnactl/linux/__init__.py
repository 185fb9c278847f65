"""Keeping the machine's network as a daemon needs it, while others change it.

A daemon describes what it needs as a list of `Need`s: links, addresses, sysctls, routes, rules and
an nftables table. Each compares itself with the kernel and changes only what differs. One
`Reconciler` goes through that list at the start and whenever the kernel announces a change, and
whatever it cannot restore is a problem in the daemon's status.
"""
