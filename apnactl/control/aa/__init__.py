"""The accountability agent (AA), which stops unwanted traffic at its source.

The recipient of a packet sends it as evidence to the AA of the source's AS. `agent` verifies the
request, revokes the EphID or blocks the pair, and notifies the sender. `sanctions` counts the
strikes against a subscriber and escalates. On an access point, `attribution` applies the upstream's
shutoffs to the responsible client by the same rules. `client` calls other ASes' AAs, `tracing`
serves the operator's commands, and `guessing` and `icmp_reporter` react to packets that the router
has dropped.
"""
