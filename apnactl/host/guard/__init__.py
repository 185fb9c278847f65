"""The guard: what keeps names and packets from leaving in clear, with or without an agent.

It lives in the kernel from the agent's first start until `host down`, and has two layers, of which
either is enough to stop a leak. Routing rules send the APNA addresses to the TUN device, and every
DNS question to the loopback device, whatever server it is for. Tables of nftables hand those
questions to the agent, and drop what the rules let through. `description` says what the guard
consists of, `table.nft` has those tables, and `switch` is `host down` and `host up`.
"""
