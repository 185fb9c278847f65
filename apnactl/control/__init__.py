"""The control plane of a provider, which is an AS or an access point.

Three services answer requests. The registry (`rs`) authenticates a host and gives it an HID. The
management service (`ms`) issues EphIDs to it. The accountability agent (`aa`) shuts off its
unwanted flows. They reach everything that differs between an AS and an access point through a
`Provider`. A service never writes a router's map: it stores a record, has the router sync its maps,
and only then replies. The event loop reads the store, and one thread makes all writes.

On an AS, `dispatch` receives the packets for the MS, the AA and DNS. `keys`, `peers` and
`subscribers` hold the changes to the store that both services and commands make.
"""
