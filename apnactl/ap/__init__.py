"""The configuration and wiring of an access point, which shares one uplink among several hosts.

In NAT mode, `daemon` connects the services of `control` to the data plane of `relay`. The access
point is then one host to each upstream provider and a small AS to its clients, and `join` enrols it
with a provider. In bridge mode, `bridge` only sets up a Linux bridge, and each client joins the AS
itself.
"""
