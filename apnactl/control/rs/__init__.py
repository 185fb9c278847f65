"""The registry service (RS), at which a host bootstraps.

A bootstrap is four UDP datagrams, which `listener` receives. `handshakes` answers the first under
rate limits and stores nothing. The third carries an invitation, an enrolled key or a password for
`radius`. `registry` has `admission` authenticate the host and assign its HID in one transaction,
and replies with the host's key and lease once the router has them.
"""
