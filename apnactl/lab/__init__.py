"""A network of namespaces that runs the real daemons, for the demo, the tests and researchers."""
