/* Forwarding a packet inside a new outer header. */
#pragma once
#include "parse.h"
#include "route.h"
#include "verdict.h"

/* From the fields, since reading back what was just written in other widths would stall the CPU. */
INLINE u16 ipv4_checksum(const struct ipv4 *ip)
{
    u64 sum = (u64)ip->version_and_length + ip->length + ip->fragment + ip->ttl +
              ((u64)ip->protocol << 8) + ip->source + ip->destination;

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

/* Nothing of the old outer header survives: its TTL, id and DSCP would reveal the sender. */
INLINE enum verdict write_outer_header(struct xdp_md *ctx, const struct encap *encap,
                                       const struct next_hop *hop, u16 ip_length,
                                       __be16 source_port)
{
    void *cursor = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
    struct ethernet *ethernet = take(&cursor, end, sizeof(*ethernet));
    struct ipv4 *ip = ethernet ? take(&cursor, end, sizeof(*ip)) : NULL;

    if (!ip || cursor + sizeof(struct udp) + sizeof(struct gre) > end)
        return INTERNAL_ERROR;

    __builtin_memcpy(ethernet->destination, hop->destination_mac, sizeof(hop->destination_mac));
    __builtin_memcpy(ethernet->source, hop->source_mac, sizeof(hop->source_mac));
    ethernet->type = bpf_htons(ETHERTYPE_IPV4);
    *ip = (struct ipv4){
        .version_and_length = IPV4_NO_OPTIONS,
        .length = bpf_htons(ip_length),
        .fragment = bpf_htons(IPV4_DONT_FRAGMENT),
        .ttl = encap->ttl,
        .protocol = encap->udp_port ? PROTOCOL_UDP : PROTOCOL_GRE,
        .source = encap->source,
        .destination = encap->destination,
    };
    ip->checksum = ipv4_checksum(ip);
    if (encap->udp_port) {
        *(struct udp *)cursor =
            (struct udp){source_port, encap->udp_port, bpf_htons(ip_length - sizeof(*ip))};
        cursor += sizeof(struct udp);
    }
    *(struct gre *)cursor = (struct gre){.type = bpf_htons(ETHERTYPE_APNA)};
    return OK;
}

INLINE enum verdict forward(const struct packet *p, const struct encap *encap)
{
    u16 ip_length = outer_length(encap->udp_port) + bpf_ntohs(p->apna->length);
    __be16 source_port = encap->source_port;
    const struct next_hop *hop;

    if (encap->udp_port && !source_port)
        source_port = entropy_port(&p->apna->src_ephid);
    CHECK(find_next_hop(p, encap, source_port, ip_length, &hop));

    int shrinkage = outer_length(p->in_udp) - outer_length(encap->udp_port);

    if (shrinkage && bpf_xdp_adjust_head(p->ctx, shrinkage))
        return INTERNAL_ERROR;
    CHECK(write_outer_header(p->ctx, encap, hop, ip_length, source_port));
    return bpf_redirect(hop->ifindex, 0) == XDP_REDIRECT ? FORWARDED : INTERNAL_ERROR;
}
