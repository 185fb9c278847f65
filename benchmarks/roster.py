"""`subscriber import`, beside writing the same names straight into an SQLite table."""

import csv
import sqlite3
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path

from apnactl.errors import UserError
from apnactl.isp import config as as_config
from apnactl.isp import founding, state
from apnactl.lab.node import APNACTL
from apnactl.store.records import Subscriber
from benchmarks.rows import Row

_CONFIG = """aid = "203.0.113.1"
asn = 64496
inside = ["inside"]
outside = ["outside"]
inside_address = "198.51.100.1"
state_dir = "state"
run_dir = "run"
"""


def measure(rows: int) -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        table, path = Path(name, "customers.csv"), Path(name, "as.toml")
        lines = (f"{n};customer-{n * 7919 % rows}@example.org;active\r\n" for n in range(rows))
        table.write_text("Id;Name;State\r\n" + "".join(lines))
        path.write_text(_CONFIG)
        founding.establish(config := as_config.load(path))

        started = time.monotonic()
        command = [*APNACTL, "subscriber", "import", str(table), f"--config={path}"]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        ours = time.monotonic() - started
        with state.open_store(config) as store:
            if store.count(Subscriber) != rows:
                raise UserError("the import lost rows", "Run the tests")

        started = time.monotonic()
        with closing(sqlite3.connect(Path(name, "bare.db"))) as db, db, table.open() as file:
            db.execute("CREATE TABLE customers (id, name UNIQUE, state)")
            db.executemany(
                "INSERT INTO customers VALUES (?, ?, ?)", csv.reader(file, delimiter=";")
            )
        return [Row(f"import/{rows}", "s", ours, time.monotonic() - started)]
