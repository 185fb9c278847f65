"""The guard keeps APNA names and packets from leaving in clear, whether or not an agent runs.

It stays in the kernel from the agent's first start until `host down`, and has two layers, either
of which stops a leak. Routing rules send the APNA addresses to the TUN device, and every DNS query
to the loopback device, whatever server it is for. nftables hands those queries to the agent, and
drops what the rules let through. `description` lists the routes, rules and tables that the
reconciler keeps in place, and `table.nft` holds the tables. `forwarding`, `guests` and `resolved`
deal with a gateway's LANs, with containers, and with systemd-resolved.
"""
