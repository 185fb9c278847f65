"""Benchmarks, each beside its baseline in one run. `scripts/bench` is the way in."""

import warnings

warnings.filterwarnings("ignore", "DSA is deprecated")  # by dnspython, as it is imported
