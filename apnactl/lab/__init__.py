"""A network of namespaces that runs the real daemons, for the demo, the tests and researchers.

A `Topology`, read from a TOML file, names the nodes and links. `network` builds them as namespaces
and veth pairs, and `setup` then runs the commands that an operator and a host's owner would type.
`Lab` lists all that was made, so that it can be removed after any failure. `probes` watches and
provokes a running lab from outside its daemons. `proofs` gives the ASes that are not pinned their
reverse zones in `knot`, and their resources in the test RPKI of `rpki`.
"""
