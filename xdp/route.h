/* Finding the next hop, in Linux's own routing and neighbour tables. */
#pragma once
#include "cache.h"
#include "parse.h"
#include "ports.h"
#include "tables.h"
#include "verdict.h"

#define AF_INET             2
#define AF_INET6            10
#define NEXT_HOP_CACHE_SIZE 4096 /* pairs on each CPU */

/* Neither end of the services' link has this address, so Linux's IP stack ignores their frames. */
#define SERVICES_MAC {0x02, 0x61, 0x70, 0x6e, 0x61, 0x00}

/* The outer header with which a packet goes to the next router or host. */
struct encap {
    struct address destination;
    __be16 source_port;
    __be16 udp_port; /* 0 for plain GRE */
    u8 side;
    u8 ttl;
    u8 may_detour;
    u8 nat_source; /* as `is_behind_nat` of the host */
    u32 id;        /* the HID or the AID, which chooses its place in the cache */
    u32 padding;
};

/* A look-up costs a third of a packet's time, so its result is cached until the second ends. */
struct next_hop {
    struct address destination;
    u32 ports;
    u32 second;
    u32 ifindex;
    u16 length; /* the route takes at least this much */
    u8 side;
    u8 link_length;
    u16 link[16]; /* all that comes before the IP header */
};

struct next_hop_pair {
    struct next_hop newer, older;
};

/* An IPv4 route can have an IPv6 next hop. */
struct neighbour {
    u32 ifindex;
    u32 family;
    __be32 address[4]; /* one of IPv4 is followed by zeros */
};

struct probe {
    struct encap encap;
    struct neighbour neighbour;
    u32 verdict;
    u32 unused;
};

BPF_PERCPU_ARRAY(next_hop_cache, struct cache_page,
                 CACHE_PAGES(struct next_hop_pair, NEXT_HOP_CACHE_SIZE));
/* Next hops without a link-layer address. XDP cannot send ARP, so the daemon has them resolved. */
BPF_HASH(unresolved, struct neighbour, u8, 1024);
/* Next hops that were used. The daemon probes them, since Linux does not see our traffic. */
BPF_HASH(used_hops, struct neighbour, u8, 1024);

INLINE u32 outer_length(const struct encap *encap)
{
    return (is_ipv6(encap->destination) ? sizeof(struct ipv6) : sizeof(struct ipv4)) +
           (encap->udp_port ? sizeof(struct udp) : 0) + sizeof(struct gre);
}

/* Routers that do not look at ports spread flows by this. */
INLINE __be32 flow_label(const struct encap *encap)
{
    return (u32)encap->source_port << 16;
}

INLINE long look_up_route(const struct packet *p, struct bpf_fib_lookup *route, enum side side,
                          struct address source, struct address destination)
{
    route->ifindex = side == INSIDE ? p->settings->inside_lookup : p->settings->outside_lookup;
    if (is_ipv6(destination)) {
        route->family = AF_INET6;
        __builtin_memcpy(route->ipv6_src, &source, sizeof(source));
        __builtin_memcpy(route->ipv6_dst, &destination, sizeof(destination));
    } else {
        route->family = AF_INET;
        route->ipv4_src = to_ipv4(source);
        route->ipv4_dst = to_ipv4(destination);
    }
    return bpf_fib_lookup(p->ctx, route, sizeof(*route), 0);
}

/* Whether plain IP forwarding would take this packet to somewhere beyond our AS. */
INLINE bool is_in_transit(const struct packet *p, const struct outer *outer)
{
    struct bpf_fib_lookup route = {};
    long result = look_up_route(p, &route, OUTSIDE, outer->source, outer->destination);
    u32 ifindex = route.ifindex;
    const struct way_out *way = ways_out.lookup(&ifindex);

    return (result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH) &&
           !(way && faces(way->side, INSIDE));
}

/* Linux lowers a route's MTU on any ICMP error, also a forged one. So it has no say over a packet
 * that every path must carry. With TOO_BIG, `route->tot_len` is the MTU. */
INLINE enum verdict check_route(const struct packet *p, const struct encap *encap, u32 length,
                                struct bpf_fib_lookup *route, const struct way_out **found)
{
    bool of_ipv6 = is_ipv6(encap->destination);
    long result = BPF_FIB_LKUP_RET_SUCCESS;

    *route = (struct bpf_fib_lookup){
        .l4_protocol = encap->udp_port ? PROTOCOL_UDP : PROTOCOL_GRE,
        .sport = encap->source_port,
        .dport = encap->udp_port,
        .tot_len = length > APNA_MIN_PATH ? outer_length(encap) + length : 0,
        .flowinfo = of_ipv6 ? flow_label(encap) : 0,
        .ifindex = p->settings->service_ifindex,
        .dmac = SERVICES_MAC,
    };
    if (!is_same_address(encap->destination, from_ipv4(p->settings->service_address)))
        result = look_up_route(p, route, encap->side, own_address(p, encap->side, of_ipv6),
                               encap->destination);
    if (result == BPF_FIB_LKUP_RET_FRAG_NEEDED)
        return TOO_BIG;
    if (result != BPF_FIB_LKUP_RET_SUCCESS && result != BPF_FIB_LKUP_RET_NO_NEIGH)
        return NO_ROUTE;

    u32 ifindex = route->ifindex;
    const struct way_out *way = *found = ways_out.lookup(&ifindex);

    /* A default route must not carry a host's address out of the AS. */
    if (!way || !faces(way->side, encap->side))
        return WRONG_PORT;
    if (!way->ifindex)
        return NO_ROUTE;
    route->tot_len = way->mtu;
    if (outer_length(encap) + length > way->mtu)
        return TOO_BIG;
    return result == BPF_FIB_LKUP_RET_NO_NEIGH ? NO_NEIGHBOUR : OK;
}

INLINE struct neighbour neighbour_of(const struct bpf_fib_lookup *route)
{
    struct neighbour neighbour = {route->ifindex, route->family};

    __builtin_memcpy(neighbour.address, route->ipv6_dst, sizeof(neighbour.address));
    return neighbour;
}

INLINE void note_neighbour(const struct bpf_fib_lookup *route, enum verdict verdict)
{
    struct neighbour neighbour = neighbour_of(route);
    u8 yes = 1;

    if (verdict == NO_NEIGHBOUR)
        unresolved.insert(&neighbour, &yes);
    else if (verdict == OK && neighbour.family && !used_hops.lookup(&neighbour))
        used_hops.insert(&neighbour, &yes);
}

INLINE void write_link_header(struct next_hop *hop, const struct bpf_fib_lookup *route,
                              const struct way_out *way)
{
    void *cursor = hop->link;
    u32 relayed_to = way->relayed_to;

    if (relayed_to) {
        *(struct relay_header *)cursor =
            (struct relay_header){relayed_to, .type = bpf_htons(ETHERTYPE_RELAY)};
        cursor += sizeof(struct relay_header);
    }
    __builtin_memcpy(cursor, route->dmac, sizeof(route->dmac));
    __builtin_memcpy(cursor + sizeof(route->dmac), route->smac, sizeof(route->smac));

    __be16 *word = cursor + __builtin_offsetof(struct ethernet, type);

#pragma unroll
    for (int i = 0; i < 2 && !relayed_to && way->vlans[i].type; i++) {
        *word++ = way->vlans[i].type;
        *word++ = way->vlans[i].tag;
    }
    *word++ = is_ipv6(hop->destination) ? bpf_htons(ETHERTYPE_IPV6) : bpf_htons(ETHERTYPE_IPV4);
    hop->link_length = (void *)word - (void *)hop->link;
}

/* The place depends on the HID and not on the address, so it can be fetched along with the host. */
INLINE struct next_hop_pair *cached_next_hops(u32 id, u32 routed_port)
{
    /* Fibonacci hashing */
    u64 index =
        ((u64)routed_port << 32 | id) * 0x9e3779b97f4a7c15 / (-1ull / NEXT_HOP_CACHE_SIZE + 1);
    u32 number = PAGE_OF(struct next_hop_pair, NEXT_HOP_CACHE_SIZE, index);
    struct cache_page *page = next_hop_cache.lookup(&number);

    if (!page)
        return NULL;

    struct next_hop_pair *pair = ENTRY_IN(page, struct next_hop_pair, index);

    OPAQUE(pair);
    return pair;
}

INLINE bool leads_to(const struct next_hop *hop, const struct encap *encap, u32 ports)
{
    return is_same_address(hop->destination, encap->destination) && hop->ports == ports &&
           hop->side == encap->side;
}

/* With TOO_BIG, `largest` is the longest APNA packet that the route takes. */
INLINE enum verdict find_next_hop(const struct packet *p, const struct encap *encap,
                                  const struct next_hop **found, u32 *largest)
{
    struct address to = encap->destination;
    u32 length = bpf_ntohs(p->apna->length);
    u32 routed_port = encap->source_port & (is_ipv6(to) ? ~0 : p->settings->routed_ports);
    u32 ports = routed_port << 16 | encap->udp_port;
    struct next_hop_pair *pair = cached_next_hops(encap->id, routed_port);

    if (!pair)
        return INTERNAL_ERROR;

    struct next_hop *hop = &pair->newer;
    bool is_known = leads_to(hop, encap, ports);

    if (!is_known && (is_known = leads_to(&pair->older, encap, ports)))
        hop = &pair->older;
    *found = hop;
    if (is_known && hop->second == p->now && hop->length >= length)
        return OK;

    struct bpf_fib_lookup route;
    const struct way_out *way;
    enum verdict verdict = check_route(p, encap, length, &route, &way);

    *largest = route.tot_len - outer_length(encap);
    note_neighbour(&route, verdict);
    CHECK(verdict);
    if (!is_known)
        pair->older = pair->newer;
    *hop = (struct next_hop){to, ports, p->now, way->ifindex, length, encap->side};
    write_link_header(hop, &route, way);
    return OK;
}

INLINE void answer_probe(const struct packet *p, struct probe *probe)
{
    struct encap encap = probe->encap;
    struct bpf_fib_lookup route;
    const struct way_out *way;

    probe->verdict = check_route(p, &encap, 0, &route, &way);
    probe->neighbour = neighbour_of(&route);
}
