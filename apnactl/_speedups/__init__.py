"""C versions of the few functions that run for each packet or each byte of a stream.

A Python function that is marked `@has_speedup` is the reference. The C function of the same name
replaces it at import, unless the extension is missing or stale, or APNACTL_PURE_PYTHON is set. The
C code keeps no state: flows, counters and keys are Python objects that it is handed, and whose
attributes it reads by name. The tests give both versions the same input.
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
    """Imports the extension, unless it was compiled from other sources, as before a `git pull`."""
    try:
        native = importlib.import_module("apnactl._speedups._native")
    except ImportError:
        return None
    if sources.checksum() != getattr(native, "_SOURCES", None):
        warnings.warn(
            "the C extension is out of date, so Python runs in its place. Install apnactl again",
            stacklevel=1,
        )
        return None
    return native


NATIVE = None if os.environ.get("APNACTL_PURE_PYTHON") else _extension()
LANGUAGE = "c" if NATIVE else "python"
REFERENCES: dict[str, Callable[..., Any]] = {}  # for the tests to compare with the C versions


def has_speedup(reference: F) -> F:
    """Replaces a function with its C version, if the extension is in use."""
    REFERENCES[reference.__name__] = reference
    return getattr(NATIVE, reference.__name__) if NATIVE else reference
