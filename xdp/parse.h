/* Telling APNA from all other traffic, and checking its form. */
#pragma once
#include "tables.h"
#include "verdict.h"
#include "wire.h"

#define MAX_VLAN_TAGS 2

struct packet {
    struct xdp_md *ctx;
    void *start;
    void *end;
    struct ipv4 *ip;
    struct udp *udp; /* NULL in plain GRE */
    struct gre *gre;
    struct apna *apna;
    bool tagged;
    bool in_udp;
    u32 length; /* of the frame as it arrived */
    u32 now;
    const struct settings *settings;
};

/* Returns the header at the cursor and moves past it, or NULL if the frame ends first. */
INLINE void *take(void **cursor, const void *end, u32 size)
{
    void *header = *cursor;

    if (header + size > end)
        return NULL;
    *cursor += size;
    return header;
}

INLINE bool is_vlan(__be16 type)
{
    return type == bpf_htons(ETHERTYPE_VLAN) || type == bpf_htons(ETHERTYPE_QINQ);
}

INLINE bool is_our_port(const struct packet *p, __be16 port)
{
    return port == bpf_htons(GRE_IN_UDP_PORT) ||
           (port == p->settings->registry_port &&
            p->ip->destination == p->settings->inside_address);
}

/* Looks past tags and options, so that neither hides a packet from the checks. Later fragments
 * cannot be recognised, but they are useless without the first. */
INLINE bool claims_to_be_apna(struct packet *p)
{
    void *cursor = p->start;
    struct ethernet *ethernet = take(&cursor, p->end, sizeof(*ethernet));

    if (!ethernet)
        return false;
    __be16 type = ethernet->type;

    p->tagged = is_vlan(type);
#pragma unroll
    for (int i = 0; i < MAX_VLAN_TAGS && is_vlan(type); i++) {
        struct vlan *vlan = take(&cursor, p->end, sizeof(*vlan));

        if (!vlan)
            return false;
        type = vlan->type;
    }
    if (type != bpf_htons(ETHERTYPE_IPV4))
        return false;

    p->ip = take(&cursor, p->end, sizeof(*p->ip));
    if (!p->ip || p->ip->fragment & bpf_htons(IPV4_OFFSET))
        return false;
    if (p->ip->version_and_length != IPV4_NO_OPTIONS) {
        u8 option_words = p->ip->version_and_length - IPV4_NO_OPTIONS;

        if (option_words > 10)
            return false;
        cursor += option_words * 4;
    }

    p->in_udp = p->ip->protocol == PROTOCOL_UDP;
    if (p->in_udp) {
        p->udp = take(&cursor, p->end, sizeof(*p->udp));
        if (!p->udp || !is_our_port(p, p->udp->destination))
            return false;
    } else if (p->ip->protocol != PROTOCOL_GRE) {
        return false;
    }

    p->gre = take(&cursor, p->end, sizeof(*p->gre));
    p->apna = cursor;
    if (!p->gre) /* a first fragment may end here */
        return p->in_udp && p->ip->fragment & bpf_htons(IPV4_MORE_FRAGMENTS);
    /* A bootstrap at the registry's port may have our type by chance, but never starts with 0. */
    if (p->gre->flags && p->udp && p->udp->destination != bpf_htons(GRE_IN_UDP_PORT))
        return false;
    return p->gre->type == bpf_htons(ETHERTYPE_APNA);
}

/* Fills in `p`, or returns false if the frame is not APNA. */
INLINE bool recognise(struct xdp_md *ctx, struct packet *p)
{
    u32 first = 0;

    *p = (struct packet){ctx, (void *)(long)ctx->data, (void *)(long)ctx->data_end};
    p->settings = settings.lookup(&first);
    if (!p->settings) /* an array has every element, but the verifier wants to see us ask */
        return false;
    if (!claims_to_be_apna(p))
        return false;
    p->length = p->end - p->start;
    p->now = (bpf_ktime_get_coarse_ns() + p->settings->clock_offset) / 1000000000;
    return true;
}

INLINE u32 outer_length(bool in_udp)
{
    return sizeof(struct ipv4) + (in_udp ? sizeof(struct udp) : 0) + sizeof(struct gre);
}

/* Every length must agree with the frame's, so that no byte travels on unchecked. */
INLINE enum verdict check_form(const struct packet *p)
{
    if (p->tagged)
        return VLAN_TAGGED;
    if (p->ip->version_and_length != IPV4_NO_OPTIONS)
        return IP_OPTIONS;
    if (p->ip->fragment & bpf_htons(IPV4_MORE_FRAGMENTS) || !p->gre)
        return FRAGMENTED;
    if (p->gre->flags || (void *)(p->apna + 1) > p->end)
        return MALFORMED;

    u32 ip_length = bpf_ntohs(p->ip->length);
    u32 length = bpf_ntohs(p->apna->length);

    if (p->length != sizeof(struct ethernet) + ip_length ||
        ip_length != outer_length(p->in_udp) + length)
        return MALFORMED;
    if (p->udp && bpf_ntohs(p->udp->length) != ip_length - sizeof(struct ipv4))
        return MALFORMED;
    if (p->apna->version != APNA_VERSION || p->apna->reserved)
        return MALFORMED;
    return length > APNA_MAX_LENGTH ? TOO_BIG : OK;
}

INLINE enum verdict check_time(const struct packet *p, u32 window)
{
    /* Unsigned arithmetic folds both ends of the window into one comparison. */
    return bpf_ntohl(p->apna->time) - p->now + window > 2 * window ? STALE_TIME : OK;
}
