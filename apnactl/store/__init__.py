"""The durable state of an AS or an access point.

`records` defines what is stored. `Store` encrypts each record and hands it to an engine, SQLite or
etcd, which sees only keys and ciphertext. Every change gets a revision, so a router can follow the
store and keep its BPF maps equal to it. A daemon reads on its event loop, through `Cache`, and
sends its writes to a `StoreThread`, so that the loop never waits for a disk or a quorum.
"""
