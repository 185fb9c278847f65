"""The maps that hold the store's records.

`sync` follows the store, and hands each change to a table. `host_table` and `umac_table` make the
hosts' entries. `peer_table` decides which peers are in force, `peering` derives their keys, and
`peer_maps` writes their entries. `block_table` holds the lasting blocks. `limit_table` decides
hosts' rates, which `meters` writes.
"""
