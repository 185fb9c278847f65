"""With this directory on its path, a daemon answers SIGUSR1 with the size of each of its tables.

A table is any container in an attribute of one of apnactl's objects, so a new one is not missed.
"""

import gc
import json
import os
import signal
from collections import Counter, deque
from functools import lru_cache
from pathlib import Path


def _answer(*_):
    """In a copy, so that garbage is not counted and the daemon's own heap is left as it is."""
    if child := os.fork():
        os.waitpid(child, 0)
        return
    try:
        _empty_bounded_caches()
        gc.collect()
        _write_census()
    finally:
        os._exit(0)


def _empty_bounded_caches():
    """Each has a fixed size, but may take hours to reach it."""
    kind = type(lru_cache(int))
    for found in gc.get_objects():
        if type(found) is kind and found.cache_info().maxsize:
            found.cache_clear()


def _write_census():
    sizes = Counter()
    for found in gc.get_objects():
        kind = type(found)
        if str(kind.__module__).startswith("apnactl."):
            sizes[f"{kind.__name__} objects"] += 1
            for name, value in getattr(found, "__dict__", {}).items():
                if isinstance(value, dict | list | set | deque):
                    sizes[f"{kind.__name__}.{name}"] += len(value)
    draft = Path(os.environ["APNACTL_CONFIG"]).with_name("census.new")
    draft.write_text(json.dumps(sizes))
    draft.rename(draft.with_suffix(".json"))


signal.signal(signal.SIGUSR1, _answer)
