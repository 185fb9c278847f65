"""Runs the targets under atheris, one after another."""

import argparse
import io
import multiprocessing
import os
import re
import sys
from contextlib import redirect_stderr
from pathlib import Path

import atheris

OUTPUT = Path(".fuzz")


def fuzz(target, corpus, log, seconds):
    with log.open("w") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    options = f"-max_total_time={seconds}", "-max_len=8192", "-timeout=30", "-verbosity=0"
    reports = f"-artifact_prefix={corpus}-", "-print_final_stats=1"
    atheris.Setup([sys.argv[0], *options, *reports, str(corpus)], target.run)
    atheris.Fuzz()


def survives(name, target, seconds):
    corpus, log = OUTPUT / name, OUTPUT / f"{name}.log"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    # libFuzzer ends its process, so each target gets its own.
    arguments = target, corpus, log, seconds
    process = multiprocessing.get_context("fork").Process(target=fuzz, args=arguments)
    process.start()
    process.join()
    output = log.read_text(errors="replace")
    if process.exitcode:
        print(f"{name}: FAILED\n{output}", flush=True)
    else:
        count = re.search(r"number_of_executed_units: (\d+)", output)[1]
        print(f"{name}: {int(count):,} inputs", flush=True)
    return not process.exitcode


def instrumented_targets():
    with atheris.instrument_imports(include=["apnactl", "tomllib"]):
        from tests.fuzz.targets import TARGETS
    return TARGETS


def main():
    parser = argparse.ArgumentParser(prog="scripts/fuzz", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="TARGET", help="all, if none is named")
    parser.add_argument("--seconds", type=int, default=30, help="for each target")
    arguments = parser.parse_args()
    if arguments.seconds < 1:
        parser.error("--seconds must be at least 1")
    with redirect_stderr(io.StringIO()):  # atheris names each module
        targets = instrumented_targets()
    if unknown := set(arguments.names) - targets.keys():
        parser.error(f"there is no target {unknown.pop()!r}; use one of {', '.join(targets)}")
    names = arguments.names or targets
    if failed := [it for it in names if not survives(it, targets[it], arguments.seconds)]:
        sys.exit(f"error: findings in {', '.join(failed)}")


main()
