"""Boots Debian as a border router, and sends traffic through each layout of its ports."""

import argparse
import sys
import time
import traceback

from apnactl.errors import UserError
from tests.vm import site as sites
from tests.vm.layouts import LAYOUTS


def passes(site, name):
    """Runs one layout and prints its result."""
    start, failure = time.monotonic(), ""
    cursor = site.guest.run("journalctl -n 0 --show-cursor").split()[-1]
    try:
        site.clear()
        LAYOUTS[name](site)
    except Exception:  # noqa: BLE001 - the other layouts still run
        failure = traceback.format_exc()
    log = site.guest.run(f"journalctl -qu apnactl-as -o cat --after-cursor '{cursor}'")
    if "Traceback" in log or "Failed with result" in log:
        failure += "The daemon has logged a traceback, or has failed.\n"
    print(f"{name:18} {'FAILED' if failure else 'passed'} in {time.monotonic() - start:.0f} s")
    for note in site.notes:
        print(f"    {note}")
    if failure:
        print(failure, log[-6000:], site.guest.attempt("apnactl as status").stdout, sep="\n")
    return not failure


def main():
    parser = argparse.ArgumentParser("scripts/vm", description=__doc__)
    parser.add_argument("layouts", nargs="*", help=f"some of {', '.join(LAYOUTS)}; by default all")
    parser.add_argument("--release", default="bookworm", help="the code name of Debian's release")
    options = parser.parse_args()
    if unknown := set(options.layouts) - set(LAYOUTS):
        parser.error(f"there is no layout {unknown.pop()!r}: name some of {', '.join(LAYOUTS)}")
    sys.stdout.reconfigure(line_buffering=True)
    try:
        with sites.running(options.release) as site:
            print(f"Debian {options.release}, Linux {site.guest.run('uname -r').strip()}")
            results = [passes(site, name) for name in options.layouts or LAYOUTS]
    except UserError as error:
        sys.exit(f"error: {error}")
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
