"""Access points: devices that share one connection to an AS among several hosts."""
