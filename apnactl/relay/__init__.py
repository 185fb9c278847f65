"""An access point's data plane, which forwards packets between its clients and its upstreams.

`downlink` has the sockets that face the clients. `forwarding` checks an EphID's first packet as a
border router would, replaces the client's MAC with the access point's own, and sends it to the
upstream that issued the EphID. It then gives the `forwarder` a route, by which that relays the
EphID's further DATA in batches. An access point cannot decrypt EphIDs, so `table` looks up the
client of each in records that the MS stored when it was issued.
"""
