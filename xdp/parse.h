/* Telling APNA from all other traffic, and checking its form. */
#pragma once
#include "tables.h"
#include "verdict.h"
#include "wire.h"

#define MAX_VLAN_TAGS       3 /* a port has two at most, and a priority may come with them */
#define MAX_IPV6_EXTENSIONS 3

#define IS_QINQ       0x1000 /* beside a VLAN's id */
#define TOO_DEEP      0xffffffff
#define DISGUISED     0xfffffffe
#define OFFSET_BOUNDS 127  /* all ones, and more than the outer headers of any good packet */
#define OFFSET_LIMIT  4096 /* a power of two, and more than any APNA packet's length */

/* What comes before the APNA header. */
struct outer {
    struct address source, destination;
    u32 vlans;
    u32 ip_end;          /* where in the frame the IP header says that its packet ends */
    enum verdict oddity; /* which APNA never uses */
    __be16 source_port;  /* 0 in plain GRE */
    struct udp *udp;     /* NULL in plain GRE */
    struct gre *gre;
};

struct packet {
    struct xdp_md *ctx;
    const struct settings *settings;
    struct apna *apna; /* this and the next two come with `unwrap` */
    void *end;
    u32 offset; /* of the APNA header in the frame */
    u32 length; /* of the frame as it arrived */
    u32 now;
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

/* Returns the cursor, of which the verifier then knows only that it is less than `bound` into the
 * frame. So it follows what comes next once, and not once for each kind of header before. */
INLINE void *blurred(void *cursor, void *start, u64 bound)
{
    OPAQUE(cursor);
    return start + (u64)(cursor - start) % bound;
}

INLINE bool is_vlan(__be16 type)
{
    return type == bpf_htons(ETHERTYPE_VLAN) || type == bpf_htons(ETHERTYPE_QINQ);
}

INLINE u32 add_vlan(u32 vlans, __be16 type, u32 id)
{
    return vlans >> 16 ? TOO_DEEP
                       : vlans << 16 | id | (type == bpf_htons(ETHERTYPE_QINQ)) * IS_QINQ;
}

/* Returns the EtherType. Linux skips any number of tags with the id 0, which only give a priority.
 * So a frame that has one, and more tags than we read, could hide a packet for a port. */
INLINE __be16 read_ethernet(void **cursor, const void *end, struct outer *outer)
{
    const struct ethernet *ethernet = take(cursor, end, sizeof(*ethernet));
    __be16 type = ethernet ? ethernet->type : 0;
    bool has_priority = false;

#pragma unroll
    for (int i = 0; i < MAX_VLAN_TAGS; i++) {
        const struct vlan *vlan = is_vlan(type) ? take(cursor, end, sizeof(*vlan)) : NULL;

        if (!vlan)
            return type;
        if (vlan->tag & bpf_htons(VLAN_ID))
            outer->vlans = add_vlan(outer->vlans, type, bpf_ntohs(vlan->tag) & VLAN_ID);
        else
            has_priority = true;
        type = vlan->type;
    }
    if (is_vlan(type) && has_priority)
        outer->vlans = DISGUISED;
    return type;
}

/* These two return the protocol, or 0. They look past options, so that none hides a packet from the
 * checks. Later fragments cannot be recognised, but they are useless without the first. */
INLINE u8 read_ipv4(void **cursor, const void *start, const void *end, struct outer *outer)
{
    const struct ipv4 *ip = take(cursor, end, sizeof(*ip));

    if (!ip || ip->fragment & bpf_htons(IPV4_OFFSET))
        return 0;
    if (ip->fragment & bpf_htons(IPV4_MORE_FRAGMENTS))
        outer->oddity = FRAGMENTED;
    if (ip->version_and_length != IPV4_NO_OPTIONS) {
        u8 option_words = ip->version_and_length - IPV4_NO_OPTIONS;

        if (option_words > 10)
            return 0;
        *cursor += option_words * 4;
        outer->oddity = outer->oddity ?: IP_OPTIONS;
    }
    outer->source = from_ipv4(ip->source);
    outer->destination = from_ipv4(ip->destination);
    outer->ip_end = (void *)ip - start + bpf_ntohs(ip->length);
    return ip->protocol;
}

INLINE bool is_extension(u8 protocol)
{
    u64 all =
        1 << IPV6_HOP_BY_HOP | 1ull << IPV6_ROUTING | 1ull << IPV6_FRAGMENT | 1ull << IPV6_OPTIONS;

    return protocol < 64 && all >> protocol & 1;
}

INLINE u8 read_ipv6(void **cursor, void *start, const void *end, struct outer *outer)
{
    const struct ipv6 *ip = take(cursor, end, sizeof(*ip));

    if (!ip || (u8)ip->version_and_label >> 4 != 6 || !is_ipv6(ip->destination))
        return 0;
    if (is_ipv6(ip->source)) /* or it would pass for an IPv4 address */
        outer->source = ip->source;
    outer->destination = ip->destination;
    outer->ip_end = *cursor - start + bpf_ntohs(ip->length);

    u8 protocol = ip->protocol;

#pragma unroll
    for (int i = 0; i < MAX_IPV6_EXTENSIONS && is_extension(protocol); i++) {
        const struct ipv6_extension *extension = take(cursor, end, sizeof(*extension));

        if (!extension ||
            (protocol == IPV6_FRAGMENT && extension->fragment & bpf_htons(IPV6_OFFSET)))
            return 0;
        if (protocol == IPV6_FRAGMENT)
            outer->oddity = FRAGMENTED;
        else
            *cursor += extension->length * 8;
        outer->oddity = outer->oddity ?: IP_OPTIONS;
        protocol = extension->protocol;
        *cursor = blurred(*cursor, start, 8192);
    }
    return protocol == PROTOCOL_UDP ? protocol : 0;
}

INLINE struct address own_address(const struct packet *p, enum side side, bool of_ipv6)
{
    if (of_ipv6)
        return side == INSIDE ? p->settings->inside_address6 : p->settings->outside_address6;
    return from_ipv4(side == INSIDE ? p->settings->inside_address : p->settings->aid);
}

INLINE bool is_for_our(enum side side, const struct packet *p, const struct outer *outer)
{
    return is_same_address(outer->destination, own_address(p, side, is_ipv6(outer->destination)));
}

INLINE bool claims_to_be_apna(const struct packet *p, struct outer *outer)
{
    void *start = (void *)(long)p->ctx->data, *end = (void *)(long)p->ctx->data_end;
    void *cursor = start;
    __be16 type = read_ethernet(&cursor, end, outer);
    u8 protocol;

    cursor = blurred(cursor, start, 32);
    if (type == bpf_htons(ETHERTYPE_IPV4))
        protocol = read_ipv4(&cursor, start, end, outer);
    else if (type == bpf_htons(ETHERTYPE_IPV6))
        protocol = read_ipv6(&cursor, start, end, outer);
    else
        return outer->vlans == DISGUISED;

    bool is_at_registry = false; /* hosts behind a NAT send their packets there too */

    cursor = blurred(cursor, start, 8192);
    if (protocol == PROTOCOL_UDP) {
        if (!(outer->udp = take(&cursor, end, sizeof(*outer->udp))))
            return false;
        outer->source_port = outer->udp->source;
        is_at_registry = outer->udp->destination != bpf_htons(GRE_IN_UDP_PORT);
        if (is_at_registry && !(outer->udp->destination == p->settings->registry_port &&
                                is_for_our(INSIDE, p, outer)))
            return false;
    } else if (protocol != PROTOCOL_GRE) {
        return false;
    }

    if (!(outer->gre = take(&cursor, end, sizeof(*outer->gre)))) /* a first fragment may end here */
        return outer->udp && outer->oddity == FRAGMENTED;
    /* A bootstrap at the registry's port may have our type by chance, but never starts with 0. */
    return outer->gre->type == bpf_htons(ETHERTYPE_APNA) && !(is_at_registry && outer->gre->flags);
}

/* Fills in `p` and `outer`, or returns false if the frame is not APNA. */
INLINE bool recognise(struct xdp_md *ctx, struct packet *p, struct outer *outer)
{
    u32 first = 0;

    *outer = (struct outer){};
    *p = (struct packet){ctx, settings.lookup(&first)};
    if (!p->settings) /* an array has every element, but the verifier wants to see us ask */
        return false;
    if (!claims_to_be_apna(p, outer))
        return false;
    p->length = bpf_xdp_get_buff_len(ctx);
    p->now = (bpf_ktime_get_coarse_ns() + p->settings->clock_offset) / 1000000000;
    return true;
}

/* Every length must agree with the others, so that no byte travels on unchecked. */
INLINE enum verdict check_form(const struct packet *p, const struct outer *outer, u32 *length)
{
    void *start = (void *)(long)p->ctx->data, *end = (void *)(long)p->ctx->data_end;
    const struct apna *apna = (void *)(outer->gre + 1);

    CHECK(outer->oddity);
    if (!outer->gre || (void *)(apna + 1) > end || outer->gre->flags)
        return MALFORMED;
    *length = bpf_ntohs(apna->length);
    if (outer->ip_end > p->length || outer->ip_end != (void *)apna - start + *length)
        return MALFORMED;
    if (outer->udp &&
        bpf_ntohs(outer->udp->length) != sizeof(struct udp) + sizeof(struct gre) + *length)
        return MALFORMED;
    if (apna->version != APNA_VERSION || apna->reserved || *length < sizeof(*apna))
        return MALFORMED;
    /* A driver can hand over a long frame in several buffers, of which we read only the first. */
    return *length > APNA_MAX_LENGTH || outer->ip_end > end - start ? TOO_BIG : OK;
}

/* Checks the form, and cuts off whatever follows the IP packet, such as a switch's timestamp. The
 * APNA packet then ends where the frame does. */
INLINE enum verdict unwrap(struct packet *p, const struct outer *outer)
{
    u32 length;

    CHECK(check_form(p, outer, &length));
    if (outer->ip_end != p->length && bpf_xdp_adjust_tail(p->ctx, outer->ip_end - p->length))
        return INTERNAL_ERROR;

    void *start = (void *)(long)p->ctx->data;

    /* Counted from the end, the header is in the same place for the verifier whatever came before
     * it. So it follows the rest of the program once, and not once for each kind of frame. */
    p->end = (void *)(long)p->ctx->data_end;
    p->offset = (p->end - start - length) & OFFSET_BOUNDS;
    p->apna = start + p->offset;
    return (void *)(p->apna + 1) > p->end ? INTERNAL_ERROR : OK;
}

/* A walk along the APNA packet. Its pointer is made anew for each step, from an offset that the
 * verifier does not know. So every turn of a loop leaves the same state, and the rest of the
 * program is followed once and not once for each length, whatever a kernel takes to be still in
 * use. */
struct walk {
    u64 offset;
    const void *bytes;
};

/* `reserved` is 0, but the verifier cannot tell. */
INLINE struct walk walk_from(const struct packet *p, u64 offset)
{
    return (struct walk){(offset + *(volatile u8 *)&p->apna->reserved * 128) % OFFSET_LIMIT};
}

/* Points at the next `size` bytes, or returns false if the packet ends first. */
INLINE bool step(const struct packet *p, struct walk *walk, u32 size)
{
    walk->bytes = (void *)p->apna + walk->offset;
    OPAQUE(walk->bytes); /* or the compiler checks one pointer and reads through another */
    if (walk->bytes + size > p->end)
        return false;
    walk->offset = (walk->offset + size) % OFFSET_LIMIT;
    return true;
}

/* Gives the packet's length, and its last `length % 8` bytes. */
INLINE enum verdict read_tail(const struct packet *p, u64 *length, u64 *tail)
{
    *length = bpf_ntohs(*(volatile __be16 *)&p->apna->length);
    OPAQUE(*length);
    *length %= OFFSET_LIMIT; /* older verifiers forget a bound that was only compared */

    const u64 *last = (void *)p->apna + (*length - 8) % OFFSET_LIMIT;

    OPAQUE(last); /* or the compiler checks one pointer and reads through another */
    if ((void *)(last + 1) > p->end)
        return MALFORMED;
    *tail = *last >> 1 >> (63 - 8 * (*length % 8));
    return OK;
}

INLINE enum verdict check_time(const struct packet *p, u32 window)
{
    /* Unsigned arithmetic folds both ends of the window into one comparison. */
    return bpf_ntohl(p->apna->time) - p->now + window > 2 * window ? STALE_TIME : OK;
}
