"""Small data structures and constants that every other package builds on.

Nothing here does I/O or reads a clock. Callers pass the time in, as a `clock.Now` or as monotonic
seconds, so tests can run hours of protocol time at once. `limits` holds the protocol's timers and
bounds, and `reader` parses untrusted bytes. `rate_limit`, `fair_queue` and `ttl_cache` bound the
work and memory that a remote sender can cause.
"""
