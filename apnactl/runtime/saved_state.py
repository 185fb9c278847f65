"""Changes to state that a daemon keeps both in memory and in a file."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

T = TypeVar("T")
Save = Callable[[], Awaitable[None]]


async def change(table: dict[str, T], name: str, entry: T | None, save: Save) -> None:
    """Sets or deletes an entry of the state. If that cannot be saved, nothing has changed."""

    def set_to(value: T | None) -> None:
        if value is None:
            del table[name]
        else:
            table[name] = value

    before = table.get(name)
    set_to(entry)
    try:
        await save()
    except OSError:
        set_to(before)
        raise
