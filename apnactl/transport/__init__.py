"""Bytes and cryptography. Nothing here does I/O or reads a clock: callers hand in the time."""
