"""Files that ship with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent


def shipped(directory: str) -> Path:
    """A top-level directory of the project: inside the package in a wheel, beside it in a clone."""
    in_wheel = _PACKAGE / "shipped" / directory
    return in_wheel if in_wheel.is_dir() else _PACKAGE.parent / directory
