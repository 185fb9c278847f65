/* Finding the next hop, and sending the packet there inside an outer header built from nothing. */
#pragma once
#include "parse.h"
#include "tables.h"
#include "verdict.h"

#define AF_INET 2

/* The packet's next stretch over IPv4. */
struct leg {
    enum side side;
    __be32 source;
    __be32 destination;
    __be16 udp_port; /* 0 for plain GRE */
    u8 ttl;
};

struct neighbour {
    u32 ifindex;
    __be32 address;
};

/* Next hops without a link-layer address. XDP cannot send ARP, so the daemon has them resolved. */
BPF_HASH(unresolved, struct neighbour, u8, 1024);

INLINE long look_up_route(const struct packet *p, struct bpf_fib_lookup *route)
{
    route->family = AF_INET;
    route->ifindex = p->settings->lookup_ifindex;
    return bpf_fib_lookup(p->ctx, route, sizeof(*route), 0);
}

INLINE bool is_on_side(u32 ifindex, enum side side)
{
    u32 *actual = ports.lookup(&ifindex);

    return actual && *actual == side;
}

/* Whether plain IPv4 forwarding would take this packet to somewhere beyond our AS. */
INLINE bool is_in_transit(const struct packet *p)
{
    struct bpf_fib_lookup route = {.ipv4_src = p->ip->source, .ipv4_dst = p->ip->destination};
    long result = look_up_route(p, &route);

    return (result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH) &&
           !is_on_side(route.ifindex, INSIDE);
}

INLINE enum verdict find_next_hop(const struct packet *p, struct bpf_fib_lookup *route,
                                  enum side side)
{
    long result = look_up_route(p, route);

    if (result == BPF_FIB_LKUP_RET_FRAG_NEEDED)
        return TOO_BIG;
    if (result != BPF_FIB_LKUP_RET_SUCCESS && result != BPF_FIB_LKUP_RET_NO_NEIGH)
        return NO_ROUTE;
    /* A default route must not carry a host's address out of the AS. */
    if (!is_on_side(route->ifindex, side))
        return WRONG_PORT;
    if (result == BPF_FIB_LKUP_RET_SUCCESS)
        return OK;

    struct neighbour missing = {route->ifindex, route->ipv4_dst};
    u8 yes = 1;

    unresolved.insert(&missing, &yes);
    return NO_NEIGHBOUR;
}

INLINE u16 ipv4_checksum(const struct ipv4 *ip)
{
    const u32 *word = (const u32 *)ip;
    u64 sum = (u64)word[0] + word[1] + word[2] + word[3] + word[4];

#pragma unroll
    for (int fold = 0; fold < 3; fold++)
        sum = (sum & 0xffff) + (sum >> 16);
    return ~sum;
}

/* It spreads flows over paths and queues, and shows nothing that the EphID does not. */
INLINE __be16 entropy_port(const struct ephid *source)
{
    return bpf_htons(0xc000 | (u16)bpf_ntohl(source->tag));
}

/* Nothing of the old outer header survives: its TTL, id and DSCP would tell of the sender. */
INLINE enum verdict write_outer_header(struct xdp_md *ctx, const struct leg *leg,
                                       const struct bpf_fib_lookup *route, u16 ip_length,
                                       __be16 source_port)
{
    void *cursor = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
    struct ethernet *ethernet = take(&cursor, end, sizeof(*ethernet));
    struct ipv4 *ip = ethernet ? take(&cursor, end, sizeof(*ip)) : NULL;

    if (!ip || cursor + sizeof(struct udp) + sizeof(struct gre) > end)
        return INTERNAL_ERROR;

    __builtin_memcpy(ethernet->destination, (const u16 *)route->dmac, sizeof(route->dmac));
    __builtin_memcpy(ethernet->source, (const u16 *)route->smac, sizeof(route->smac));
    ethernet->type = bpf_htons(ETHERTYPE_IPV4);
    *ip = (struct ipv4){
        .version_and_length = IPV4_NO_OPTIONS,
        .length = bpf_htons(ip_length),
        .fragment = bpf_htons(IPV4_DONT_FRAGMENT),
        .ttl = leg->ttl,
        .protocol = leg->udp_port ? PROTOCOL_UDP : PROTOCOL_GRE,
        .source = leg->source,
        .destination = leg->destination,
    };
    ip->checksum = ipv4_checksum(ip);
    if (leg->udp_port) {
        *(struct udp *)cursor =
            (struct udp){source_port, leg->udp_port, bpf_htons(ip_length - sizeof(*ip))};
        cursor += sizeof(struct udp);
    }
    *(struct gre *)cursor = (struct gre){.type = bpf_htons(ETHERTYPE_APNA)};
    return OK;
}

INLINE enum verdict forward(const struct packet *p, const struct leg *leg)
{
    u16 ip_length = outer_length(leg->udp_port) + bpf_ntohs(p->apna->length);
    __be16 source_port = entropy_port(&p->apna->src_ephid);
    struct bpf_fib_lookup route = {
        .l4_protocol = leg->udp_port ? PROTOCOL_UDP : PROTOCOL_GRE,
        .sport = leg->udp_port ? source_port : 0,
        .dport = leg->udp_port,
        .tot_len = ip_length,
        .ipv4_src = leg->source,
        .ipv4_dst = leg->destination,
    };

    CHECK(find_next_hop(p, &route, leg->side));

    int shrinkage = outer_length(p->in_udp) - outer_length(leg->udp_port);

    if (shrinkage && bpf_xdp_adjust_head(p->ctx, shrinkage))
        return INTERNAL_ERROR;
    CHECK(write_outer_header(p->ctx, leg, &route, ip_length, source_port));
    return bpf_redirect(route.ifindex, 0) == XDP_REDIRECT ? FORWARDED : INTERNAL_ERROR;
}
