"""A host's data plane, which carries the IP packets of local programs over APNA.

The `forwarder` is the fast path. It reads a packet from the `tun` device and finds its
`flow_entry`, which removes what could identify this machine and cuts `tcp` into frames. The flow's
session encrypts them, and the `link` sends them to the border router through the sockets of
`underlay`. An incoming packet takes the same steps in reverse. All of this works on batches, and
runs in C where the extension was built.

The forwarder returns what it cannot finish, and `pipeline` takes that to the control plane. There
`tunnel` opens and ends the flows of the `flow_table`, within the `flow_limits`. Keys, EphIDs and
connections come from `apnactl.client`, which this package does not import.
"""
