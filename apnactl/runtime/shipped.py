"""Files that ship with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent


def shipped(directory: str) -> Path:
    """Returns a directory of the project, which is in the package or, in a clone, beside it."""
    in_wheel = _PACKAGE / "shipped" / directory
    return in_wheel if in_wheel.is_dir() else _PACKAGE.parent / directory
