"""APNA: packets accountable to their ISP and anonymous to everyone else."""
