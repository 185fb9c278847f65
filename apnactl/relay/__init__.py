"""An access point's data plane, which forwards packets between its clients and its upstreams.

`downlink` has the sockets that face the clients. `forwarding` checks each batch of packets as a
border router would, replaces the client's MAC with the access point's own, and sends it to the
upstream that issued the source EphID. An access point cannot decrypt EphIDs, so `table` looks up
the client of each in records that the MS stored when it was issued.
"""
