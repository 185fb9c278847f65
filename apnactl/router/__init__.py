"""The border router's user-space half: it loads the XDP program and keeps its maps true."""
