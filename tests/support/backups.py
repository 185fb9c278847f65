from apnactl.store import backup


def read_backup(path):
    """Its contents, and all its records."""
    with path.open("rb") as file:
        contents, batches = backup.read(file, str(path))
        return contents, [it for batch in batches for it in batch]
