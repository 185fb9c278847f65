"""C twins of the few functions that a host runs for each packet or byte of a stream.

The Python function is the definition, and is what runs if no compiler was there at installation.
The twins keep no state: flows, counters and keys are Python objects, which they are handed.
"""

import importlib
import os
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

TWINS: ModuleType | None = None
if not os.environ.get("APNACTL_PURE_PYTHON"):
    with suppress(ImportError):
        TWINS = importlib.import_module("apnactl.native.twins")

LANGUAGE = "c" if TWINS else "python"
REFERENCES: dict[str, Callable[..., Any]] = {}  # for the tests to compare with their twins


def has_twin(reference: F) -> F:
    REFERENCES[reference.__name__] = reference
    return getattr(TWINS, reference.__name__) if TWINS else reference
