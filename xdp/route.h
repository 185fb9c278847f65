/* Finding the next hop, in Linux's own routing and neighbour tables. */
#pragma once
#include "cache.h"
#include "icmp_notify.h"
#include "parse.h"
#include "tables.h"
#include "verdict.h"

#define AF_INET             2
#define NEXT_HOP_CACHE_SIZE 8192 /* on each CPU */

/* The outer IPv4 header with which a packet goes to the next router or host. */
struct encap {
    enum side side;
    __be32 source;
    __be32 destination;
    __be16 udp_port;    /* 0 for plain GRE */
    __be16 source_port; /* 0 for one that varies with the flow */
    u8 ttl;
};

/* A look-up costs a third of a packet's time, so its result is cached until the second ends. */
struct next_hop {
    u64 destination_and_ports;
    u32 second;
    u32 ifindex;
    u16 destination_mac[3];
    u16 source_mac[3];
    u16 length; /* the route takes at least this much */
    u16 side;
};

/* An IPv4 route can have an IPv6 next hop. */
struct neighbour {
    u32 ifindex;
    u32 family;
    __be32 address[4]; /* one of IPv4 is followed by zeros */
};

BPF_PERCPU_ARRAY(next_hop_cache, struct cache_page,
                 CACHE_PAGES(struct next_hop, NEXT_HOP_CACHE_SIZE));
/* Next hops without a link-layer address. XDP cannot send ARP, so the daemon has them resolved. */
BPF_HASH(unresolved, struct neighbour, u8, 1024);
/* Next hops that were used. The daemon probes them, since Linux does not see our traffic. */
BPF_HASH(used_hops, struct neighbour, u8, 1024);

INLINE long look_up_route(const struct packet *p, struct bpf_fib_lookup *route)
{
    route->family = AF_INET;
    route->ifindex = p->settings->lookup_ifindex;
    return bpf_fib_lookup(p->ctx, route, sizeof(*route), 0);
}

INLINE bool is_on_side(const struct packet *p, u32 ifindex, enum side side)
{
    const u32 *ports = p->settings->ports[side];

#pragma nounroll
    for (int i = 0; i < MAX_PORTS && ports[i]; i++)
        if (ports[i] == ifindex)
            return true;
    return false;
}

/* Whether plain IPv4 forwarding would take this packet to somewhere beyond our AS. */
INLINE bool is_in_transit(const struct packet *p)
{
    struct bpf_fib_lookup route = {.ipv4_src = p->ip->source, .ipv4_dst = p->ip->destination};
    long result = look_up_route(p, &route);

    return (result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH) &&
           !is_on_side(p, route.ifindex, INSIDE);
}

INLINE enum verdict check_route(const struct packet *p, struct bpf_fib_lookup *route,
                                enum side side)
{
    long result = look_up_route(p, route);

    if (result == BPF_FIB_LKUP_RET_FRAG_NEEDED)
        return TOO_BIG;
    if (result != BPF_FIB_LKUP_RET_SUCCESS && result != BPF_FIB_LKUP_RET_NO_NEIGH)
        return NO_ROUTE;
    /* A default route must not carry a host's address out of the AS. */
    if (!is_on_side(p, route->ifindex, side))
        return WRONG_PORT;

    struct neighbour neighbour = {route->ifindex, route->family};
    u8 yes = 1;

    __builtin_memcpy(neighbour.address, route->ipv6_dst, sizeof(neighbour.address));
    if (result == BPF_FIB_LKUP_RET_NO_NEIGH) {
        unresolved.insert(&neighbour, &yes);
        return NO_NEIGHBOUR;
    }
    if (!used_hops.lookup(&neighbour))
        used_hops.insert(&neighbour, &yes);
    return OK;
}

INLINE enum verdict find_next_hop(const struct packet *p, const struct encap *encap,
                                  __be16 source_port, u16 length, const struct next_hop **found)
{
    u64 key = (u64)bpf_ntohl(encap->destination) << 32 | (u32)source_port << 16 | encap->udp_port;
    /* Fibonacci hashing */
    u64 index = key * 0x9e3779b97f4a7c15 / (-1ull / NEXT_HOP_CACHE_SIZE + 1);
    u32 number = PAGE_OF(struct next_hop, NEXT_HOP_CACHE_SIZE, index);
    struct cache_page *page = next_hop_cache.lookup(&number);

    if (!page)
        return INTERNAL_ERROR;

    struct next_hop *hop = ENTRY_IN(page, struct next_hop, index);

    OPAQUE(hop);
    *found = hop;
    if (hop->destination_and_ports == key && hop->second == p->now && hop->side == encap->side &&
        hop->length >= length)
        return OK;

    struct bpf_fib_lookup route = {
        .l4_protocol = encap->udp_port ? PROTOCOL_UDP : PROTOCOL_GRE,
        .sport = source_port,
        .dport = encap->udp_port,
        .tot_len = length,
        .ipv4_src = encap->source,
        .ipv4_dst = encap->destination,
    };

    enum verdict verdict = check_route(p, &route, encap->side);

    /* Inside routes cause no errors, or a peer could link EphIDs that fail together. */
    if (encap->side == OUTSIDE && verdict == TOO_BIG)
        icmp_notify(p, APNA_ICMP_TOO_BIG,
                    route.tot_len /* now the MTU */ - outer_length(encap->udp_port));
    if (encap->side == OUTSIDE && verdict == NO_ROUTE)
        icmp_notify(p, APNA_ICMP_UNREACHABLE, 0);
    CHECK(verdict);
    *hop = (struct next_hop){key, p->now, route.ifindex, .length = length, .side = encap->side};
    __builtin_memcpy(hop->destination_mac, route.dmac, sizeof(route.dmac));
    __builtin_memcpy(hop->source_mac, route.smac, sizeof(route.smac));
    return OK;
}
