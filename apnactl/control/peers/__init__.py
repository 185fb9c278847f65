"""The other ASes with which this one exchanges packets.

`trust` stores each peer's descriptor, pins its root key on first use, and accepts only newer
descriptors that this key has signed. `skew` compares clocks with the peers, because routers drop
packets whose timestamps are a few seconds off.
"""
