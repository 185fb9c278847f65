"""DNS for APNA: how a name leads to a certificate, and how programs are kept from plain IP.

A server's certificates are TXT records at `_apna.NAME`. `publications` keeps them fresh, and
`zones` writes them by dynamic update. On a client, `resolver` receives every DNS query of the
machine and asks `lookup` whether the name has such a record. `lookup` sends its queries over APNA
through `records`, and validates the answers itself with `dnssec` and `denial`. A name that has a
record gets an address on the TUN device from `names`. The queries arrive at the AS's DNS `service`,
which relays them to ordinary resolvers. `server`, `transport` and `upstreams` carry the messages
for all of these.
"""
