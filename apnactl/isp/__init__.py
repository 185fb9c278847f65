"""An AS on one machine: its configuration, its files, and the daemon that joins its parts."""
