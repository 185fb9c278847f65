/* Egress: a packet is forwarded only if we can attribute it to the host that sent it. */
#pragma once
#include "blocks.h"
#include "census.h"
#include "ephid.h"
#include "forward.h"
#include "icmp_notify.h"
#include "ingress.h"
#include "kinds.h"
#include "mac.h"
#include "meter.h"
#include "replay.h"
#include "revocation.h"
#include "tags.h"

#define MARK_SPAN 64 /* seconds */

/* Behind a NAT several hosts have one address, and their ports tell them apart. */
INLINE bool comes_from(const struct outer *outer, const struct host *host)
{
    if (host->is_behind_nat && outer->source_port != host->udp_port)
        return false;
    return is_same_address(host->address, outer->source);
}

/* A router that has lost its way out sends on what it has checked. */
INLINE bool comes_by_detour(const struct outer *outer)
{
    __be32 source = to_ipv4(outer->source);

    return !is_ipv6(outer->source) && siblings.lookup(&source);
}

/* It comes after the replay filter, so that nobody can use up a host's rate with copies. */
INLINE enum verdict restrain_and_count(const struct packet *p, const struct host *host)
{
    if (host->flags & HAS_BLOCKS)
        CHECK(check_call(p, host->hid));
    if (host->flags & HAS_LIMIT)
        CHECK(check_rate(p, host->hid));
    count_host(p, host->hid);
    count_peer(p, p->apna->dst_aid, EGRESS);
    return OK;
}

INLINE enum verdict check_sender(const struct packet *p, const struct outer *outer,
                                 struct flow_cache_entry *cached, struct contents *source)
{
    CHECK(open_ephid(p, cached, &p->apna->src_ephid, source));

    const struct host *host = live_host(p, source->hid);

    if (!host)
        return UNKNOWN_HOST;
    if (!comes_from(outer, host) && !comes_by_detour(outer))
        return WRONG_ADDRESS;
    CHECK(check_mac(p, host, cached));
    if (has_passed(source->expires, p->now))
        return EXPIRED;
    CHECK(check_type(p, types_sent_by(source->kind)));
    CHECK(check_not_revoked(host, &p->apna->src_ephid));
    CHECK(check_not_blocked(p, source->kind));
    CHECK(check_not_replayed(p, hash_of_block(p, &cached->block)));

    /* One branch spares most packets the rest. */
    u64 is_needed = (host->flags & (HAS_BLOCKS | HAS_LIMIT)) | census_times(p);

    OPAQUE(is_needed);
    return SELDOM(is_needed) ? restrain_and_count(p, host) : OK;
}

/* Only an echo request keeps a hop limit of its own, which is what traceroute needs. */
INLINE u8 hop_limit(const struct packet *p)
{
    u8 hops = p->apna->hops;

    if (!is_icmp_of_type(p, APNA_ECHO_REQUEST) || hops > APNA_HOPS)
        return APNA_HOPS;
    return hops ? hops : 1;
}

/* Only the first packet in each span writes, so the CPUs go on sharing the peer's entry. */
INLINE void mark_as_used(struct peer *peer, __be32 aid, u32 now)
{
    if (peer->marked_span == now / MARK_SPAN)
        return;
    peer->marked_span = now / MARK_SPAN;
    last_sent.update(&aid, &now);
}

INLINE enum verdict address_to_peer(const struct packet *p, struct encap *encap)
{
    CHECK(check_type(p, ALL & ~ONLY(CTRL)));

    __be32 aid = p->apna->dst_aid;
    struct peer *peer = peers.lookup(&aid);

    if (!peer || has_passed(peer->not_after, p->now)) {
        icmp_notify(p, APNA_ICMP_UNREACHABLE, 0);
        return UNKNOWN_PEER;
    }
    if (bpf_ntohs(p->apna->length) > peer->max_length) {
        icmp_notify(p, APNA_ICMP_TOO_BIG, peer->max_length);
        return TOO_BIG;
    }

    /* A host's packet has no hop tag, and one that has made a detour makes no second. */
    *encap =
        (struct encap){peer->address, .side = OUTSIDE, p->apna->hops, !p->apna->hop_tag, .id = aid};
    if (peer->prefers_udp || is_ipv6(peer->address)) {
        encap->source_port = entropy_port(p);
        encap->udp_port = bpf_htons(GRE_IN_UDP_PORT);
    }
    write_hop_tag(p->apna, &peer->key, peer->keysel);
    mark_as_used(peer, aid, p->now);
    return OK;
}

INLINE enum verdict egress(const struct packet *p, const struct outer *outer, struct encap *encap)
{
    struct contents source;

    if (p->apna->src_aid != p->settings->aid)
        return WRONG_SOURCE_AID;
    CHECK(check_time(p, p->settings->egress_window));

    struct flow_cache_entry *cached = flow_cache_lookup(&p->apna->src_ephid, EGRESS);

    if (!cached)
        return INTERNAL_ERROR;
    prefetch_replay_set(cached->block.hash); /* most packets are in the block of the one before */
    CHECK(check_sender(p, outer, cached, &source));

    p->apna->hops = hop_limit(p);
    if (p->apna->dst_aid != p->settings->aid)
        return address_to_peer(p, encap);
    cached = flow_cache_lookup(&p->apna->dst_ephid, INGRESS);
    if (!cached)
        return INTERNAL_ERROR;

    struct contents destination;

    CHECK(open_destination(p, cached, &destination));
    return address_to_host(p, &destination, source.kind, encap);
}
