/* Which port a frame came in by, and how to send by a port. router/interfaces/port_table.py fills
 * the maps. */
#pragma once
#include "tables.h"

#define MAX_PORTS      65536
#define UNTAGGED_PORTS 256

#define ETHERTYPE_RELAY 0x88b6

struct way_in {
    u32 ifindex; /* of the device that the program runs on */
    u32 vlans;   /* as `add_vlan` joins them */
};

struct untagged_port {
    u32 ifindex;
    u32 side;
};

struct way_out {
    u32 ifindex;          /* of the device under the port, or of the relay; 0 while it is down */
    u32 relayed_to;       /* the port, if only Linux can send by it */
    struct vlan vlans[2]; /* outermost first, each with its own EtherType, or else zeros */
    u16 mtu;
    u16 side;
};

/* In the relay, this stands in front of a frame and looks like its Ethernet header. */
struct relay_header {
    u32 ifindex;
    u32 unused[2];
    __be16 type;
} __attribute__((packed));

BPF_F_TABLE("hash", struct way_in, u32, ways_in, MAX_PORTS, BPF_F_NO_PREALLOC);
/* Some of those again, by the low bits of the interface's index, since an array is faster. */
BPF_ARRAY(untagged_ports, struct untagged_port, UNTAGGED_PORTS);
BPF_F_TABLE("hash", u32, struct way_out, ways_out, MAX_PORTS, BPF_F_NO_PREALLOC);

INLINE enum side side_of(u32 ifindex, u32 vlans)
{
    u32 index = ifindex % UNTAGGED_PORTS;
    const struct untagged_port *port = untagged_ports.lookup(&index);

    if (port && port->ifindex == ifindex && !vlans)
        return port->side;

    struct way_in way = {ifindex, vlans};
    const u32 *side = ways_in.lookup(&way);

    return side ? *side : vlans ? UNKNOWN_VLAN : NEITHER;
}

INLINE bool faces(enum side port, enum side side)
{
    return port == side || port == BOTH;
}
