"""Reads backup files."""

from apnactl.store import backup


def read_backup(path):
    """Returns the header of a backup file and a list of all its records."""
    with path.open("rb") as file:
        contents, batches = backup.read(file, str(path))
        return contents, [it for batch in batches for it in batch]
