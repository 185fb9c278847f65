"""Benchmarks, each beside its baseline in one run. `scripts/bench` is the way in."""
