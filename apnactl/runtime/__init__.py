"""What the daemons and commands need from Linux, with no knowledge of their roles."""
