"""Encrypted connections between EphIDs, as a state machine with no I/O and no clock.

A host or a service has one `endpoint.Endpoint`. The caller passes it received packets and the time.
It sends through a callback, delivers frames to an `Application`, and says when its timers are next
due. The endpoint finds each packet's `connection`, which is an `initiator` or a `responder`. A
connection carries frames, unreliably and unordered, in a series of sessions: each `handshake` makes
a `session` with fresh keys and its own `replay` window. Around this core, `path_mtu` and
`fragments` fit frames to the path, `early_data` saves a round trip, `onetime` and `tokens` give
each packet its own EphID, and `capacity` and `shares` bound what callers can use.
"""
