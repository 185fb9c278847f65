"""The operations behind an operator's commands.

Each takes an `AdminContext`, which holds the configuration and the open store. It changes the
store and writes the audit log in one transaction, and then asks the daemon, if one runs, to bring
the router's tables up to date. Results are rows, which `cli` prints as a table or as JSON.
"""
