"""The host agent, which carries the traffic of unmodified programs over APNA."""
