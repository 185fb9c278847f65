"""The command line, with one module for each group of commands.

A command parses its options, calls `admin` or a daemon's control socket, and prints the result
with `common.show`. `main` turns a UserError into one line and exit status 1. Commands import what
they need when they run, which keeps `--help` and completion quick.
"""
