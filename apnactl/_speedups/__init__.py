"""C twins of the few functions that a host runs for each packet or byte of a stream.

The Python function is the definition, and is what runs if no compiler was there at installation.
The twins keep no state: flows, counters and keys are Python objects, which they are handed.
"""

import importlib
import os
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

from apnactl._speedups import sources

F = TypeVar("F", bound=Callable[..., Any])


def _extension() -> ModuleType | None:
    """After a `git pull`, a checkout still has the one that was compiled before it."""
    try:
        twins = importlib.import_module("apnactl._speedups._native")
    except ImportError:
        return None
    if sources.checksum() != getattr(twins, "_SOURCES", None):
        warnings.warn(
            "the C extension is out of date, so Python runs in its place. Install apnactl again",
            stacklevel=1,
        )
        return None
    return twins


NATIVE = None if os.environ.get("APNACTL_PURE_PYTHON") else _extension()
LANGUAGE = "c" if NATIVE else "python"
REFERENCES: dict[str, Callable[..., Any]] = {}  # for the tests to compare with their twins


def has_speedup(reference: F) -> F:
    REFERENCES[reference.__name__] = reference
    return getattr(NATIVE, reference.__name__) if NATIVE else reference
