"""The C extension, which runs what is done for each packet or each byte of a stream.

A Python function or class that is marked `@has_speedup` is the interface and the reference. The C
version of the same name replaces it at import, unless the extension is missing or stale, or
APNACTL_PURE_PYTHON is set. The tests give both versions the same input. Members that are described
as internal exist only in the reference, whose classes use them among themselves.

The C code keeps its state in its own structures, and calls OpenSSL's libcrypto for AES and SHA-256.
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
