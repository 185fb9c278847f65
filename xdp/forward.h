/* Forwarding a packet inside a new outer header. */
#pragma once
#include "icmp_notify.h"
#include "parse.h"
#include "route.h"
#include "verdict.h"

#define SUM_STRIDE 64 /* bytes in one turn of a loop */

/* On the stack, it would have the verifier follow `forward` once for each way of filling it in. */
BPF_PERCPU_ARRAY(chosen_encap, struct encap, 1);

INLINE u16 fold(u64 sum)
{
    sum = (u32)sum + (sum >> 32);
#pragma unroll
    for (int fold = 0; fold < 3; fold++)
        sum = (sum & 0xffff) + (sum >> 16);
    return ~sum;
}

INLINE u64 sum_of(u64 word)
{
    return (u32)word + (word >> 32);
}

/* The APNA packet's part of a UDP checksum, which IPv6 demands. */
INLINE enum verdict sum_packet(const struct packet *p, u64 *total)
{
    u64 length, tail;

    CHECK(read_tail(p, &length, &tail));

    u64 sum = sum_of(tail);
    struct walk walk = walk_from(p, 0);

#pragma nounroll
    for (u64 done = 0; done < APNA_MAX_LENGTH && step(p, &walk, SUM_STRIDE); done += SUM_STRIDE) {
#pragma unroll
        for (int i = 0; i < SUM_STRIDE / 4; i++)
            sum += ((const u32 *)walk.bytes)[i];
    }
#pragma nounroll
    for (int i = 1; i < SUM_STRIDE / 8 && step(p, &walk, 8); i++)
        sum += sum_of(*(const u64 *)walk.bytes);
    *total = sum;
    return OK;
}

/* It spreads flows over paths and queues, and also those of a server's one EphID. It shows nothing
 * that the EphIDs do not. */
INLINE __be16 entropy_port(const struct packet *p)
{
    return bpf_htons(0xc000 | (u16)bpf_ntohl(p->apna->src_ephid.tag ^ p->apna->dst_ephid.tag));
}

/* `length` is that of all that follows the header. Checksums come from the fields, since reading
 * back what was just written in other widths would stall the CPU. */
INLINE void write_ipv4(struct ipv4 *ip, struct address source, const struct encap *encap,
                       u32 length)
{
    struct ipv4 header = {
        .version_and_length = IPV4_NO_OPTIONS,
        .length = bpf_htons(sizeof(*ip) + length),
        .fragment = bpf_htons(IPV4_DONT_FRAGMENT),
        .ttl = encap->ttl,
        .protocol = encap->udp_port ? PROTOCOL_UDP : PROTOCOL_GRE,
        .source = to_ipv4(source),
        .destination = to_ipv4(encap->destination),
    };

    header.checksum =
        fold((u64)header.version_and_length + header.length + header.fragment + header.ttl +
             ((u64)header.protocol << 8) + header.source + header.destination);
    *ip = header;
}

/* Returns the UDP checksum, given the APNA packet's part of it. */
INLINE u16 write_ipv6(struct ipv6 *ip, struct address source, const struct encap *encap, u32 length,
                      u64 sum)
{
    struct address to = encap->destination;

    *ip = (struct ipv6){bpf_htonl(6 << 28) | flow_label(encap),
                        bpf_htons(length),
                        PROTOCOL_UDP,
                        encap->ttl,
                        source,
                        to};
    sum += sum_of(source.high) + sum_of(source.low) + sum_of(to.high) + sum_of(to.low);
    sum += bpf_htons(PROTOCOL_UDP) + 2 * bpf_htons(length) + encap->source_port + encap->udp_port;
    return fold(sum + bpf_htons(ETHERTYPE_APNA)) ?: 0xffff;
}

INLINE struct address source_of(const struct packet *p, const struct encap *encap)
{
    u32 number = encap->nat_source;
    const struct address *other = number > 1 ? nat_sources.lookup(&number) : NULL;

    return other ? *other : own_address(p, encap->side, is_ipv6(encap->destination));
}

/* Nothing of the old outer header survives: its TTL, id and DSCP would reveal the sender. */
INLINE enum verdict write_outer_header(const struct packet *p, const struct encap *encap,
                                       const struct next_hop *hop)
{
    bool of_ipv6 = is_ipv6(encap->destination);
    struct address source = source_of(p, encap);
    u32 length = bpf_ntohs(p->apna->length) + sizeof(struct gre);
    u64 sum = 0, link_length = hop->link_length % sizeof(hop->link);
    int shrinkage = p->offset - link_length - outer_length(encap);

    if (of_ipv6)
        CHECK(sum_packet(p, &sum));
    if (shrinkage && bpf_xdp_adjust_head(p->ctx, shrinkage))
        return INTERNAL_ERROR;

    void *start = (void *)(long)p->ctx->data, *end = (void *)(long)p->ctx->data_end;
    void *cursor = start + link_length;
    u16 checksum = 0;

    OPAQUE(cursor);
    if (start + sizeof(hop->link) > end || cursor + sizeof(struct apna) > end)
        return INTERNAL_ERROR;
#pragma unroll
    for (int i = 0; i < sizeof(hop->link) / 8; i++) /* the IP header overwrites what is too much */
        ((u64 *)start)[i] = ((const u64 *)hop->link)[i];
    length += encap->udp_port ? sizeof(struct udp) : 0;
    if (of_ipv6) {
        checksum = write_ipv6(cursor, source, encap, length, sum);
        cursor += sizeof(struct ipv6);
    } else {
        write_ipv4(cursor, source, encap, length);
        cursor += sizeof(struct ipv4);
    }
    if (encap->udp_port) {
        *(struct udp *)cursor =
            (struct udp){encap->source_port, encap->udp_port, bpf_htons(length), checksum};
        cursor += sizeof(struct udp);
    }
    *(struct gre *)cursor = (struct gre){.type = bpf_htons(ETHERTYPE_APNA)};
    return OK;
}

/* The other router checks the packet again, as if the host had sent it there. */
INLINE bool take_detour(const struct packet *p, struct encap *encap)
{
    if (!encap->may_detour || !p->settings->detour)
        return false;
    *encap = (struct encap){from_ipv4(p->settings->detour), entropy_port(p),
                            bpf_htons(GRE_IN_UDP_PORT), INSIDE, APNA_HOPS};
    return true;
}

INLINE enum verdict forward(const struct packet *p, struct encap *encap)
{
    const struct next_hop *hop;
    u32 largest;

    if (p->settings->always_detours)
        take_detour(p, encap);
    FORGET_MEMORY();

    enum verdict verdict = find_next_hop(p, encap, &hop, &largest);

    if (verdict != OK && verdict != TOO_BIG && take_detour(p, encap))
        verdict = find_next_hop(p, encap, &hop, &largest);
    /* Inside routes cause no errors, or a peer could link EphIDs that fail together. */
    if (verdict == TOO_BIG && encap->side == OUTSIDE)
        icmp_notify(p, APNA_ICMP_TOO_BIG, largest);
    if (verdict == NO_ROUTE && encap->side == OUTSIDE)
        icmp_notify(p, APNA_ICMP_UNREACHABLE, 0);
    CHECK(verdict);
    FORGET_MEMORY();
    CHECK(write_outer_header(p, encap, hop));
    return bpf_redirect(hop->ifindex, 0) == XDP_REDIRECT ? FORWARDED : INTERNAL_ERROR;
}
