"""The devices that the router runs on.

`ports` keeps the program on them. For that, `topology` finds the NICs under each port, `port_table`
writes them to the maps, and `attachment` attaches the program, by what `drivers` and `features`
know of a NIC. `losses` and `port_drops` count the frames that a driver drops. The AS's own services
sit behind `service_link` like any host.
"""
