"""Subscribers and their hosts, as changes to the store.

A subscriber is an account (`accounts`) that proves itself with an invitation, an enrolled key or a
password. It has at most one host at a time, whose HID `hosts` assigns, leases and retires.
`imports` applies a whole table of changes atomically. Services and commands both call these
functions, so none of them talks to a daemon or a router.
"""
