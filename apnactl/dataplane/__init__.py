"""A host's data plane, which carries the IP packets of local programs over APNA.

`pipeline` has the way out and the way in. An outgoing packet is read from the `tun` device, and
`tunnel` finds its flow in the `flow_table`. `nat` removes what could identify this machine, the
flow's connection encrypts the segment, and `router_link` sends it to the border router through the
sockets of `underlay`. An incoming packet takes the same steps in reverse. Bulk TCP moves in batches
by GSO and GRO, and small packets of established flows take the `fast_path`. Keys, EphIDs and
connections come from `apnactl.client`, which this package does not import.
"""
