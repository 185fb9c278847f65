/* Egress: a packet is forwarded only if we can attribute it to the host that sent it. */
#pragma once
#include "ephid.h"
#include "forward.h"
#include "icmp_notify.h"
#include "ingress.h"
#include "kinds.h"
#include "mac.h"
#include "replay.h"
#include "revocation.h"
#include "tags.h"

/* Behind a NAT several hosts have one address, and their ports tell them apart. */
INLINE bool comes_from(const struct packet *p, const struct host *host)
{
    if (host->is_behind_nat && !(p->udp && p->udp->source == host->udp_port))
        return false;
    return host->address == p->ip->source;
}

INLINE enum verdict check_sender(const struct packet *p, struct flow_cache_entry *cached,
                                 struct contents *source)
{
    CHECK(open_ephid(p, cached, &p->apna->src_ephid, source));

    const struct host *host = live_host(p, source->hid);

    if (!host)
        return UNKNOWN_HOST;
    if (!comes_from(p, host))
        return WRONG_ADDRESS;
    CHECK(check_mac(p, host, cached));
    if (has_passed(source->expires, p->now))
        return EXPIRED;
    CHECK(check_type(p, types_sent_by(source->kind)));
    CHECK(check_not_revoked(host, &p->apna->src_ephid));
    return check_not_blocked(p, source->kind);
}

/* Only an echo request keeps a hop limit of its own, which is what traceroute needs. */
INLINE u8 hop_limit(const struct packet *p)
{
    u8 hops = p->apna->hops;

    if (!is_icmp_of_type(p, APNA_ECHO_REQUEST) || hops > APNA_HOPS)
        return APNA_HOPS;
    return hops ? hops : 1;
}

INLINE enum verdict send_to_peer(const struct packet *p)
{
    CHECK(check_type(p, ALL & ~ONLY(CTRL)));

    __be32 aid = p->apna->dst_aid;
    const struct peer *peer = peers.lookup(&aid);

    if (!peer || has_passed(peer->not_after, p->now)) {
        icmp_notify(p, APNA_ICMP_UNREACHABLE, 0);
        return UNKNOWN_PEER;
    }
    if (bpf_ntohs(p->apna->length) > peer->max_length) {
        icmp_notify(p, APNA_ICMP_TOO_BIG, peer->max_length);
        return TOO_BIG;
    }
    write_hop_tag(p->apna, &peer->key, peer->keysel);

    __be16 udp_port = peer->prefers_udp ? bpf_htons(GRE_IN_UDP_PORT) : 0;
    struct encap encap = {OUTSIDE, p->settings->aid, aid, udp_port, .ttl = p->apna->hops};

    return forward(p, &encap);
}

INLINE enum verdict egress(const struct packet *p)
{
    struct contents source;

    CHECK(check_form(p));
    CHECK(check_in_sync(p));
    if (p->apna->src_aid != p->settings->aid)
        return WRONG_SOURCE_AID;
    CHECK(check_time(p, p->settings->egress_window));

    struct flow_cache_entry *cached = flow_cache_lookup(&p->apna->src_ephid, EGRESS);

    if (!cached)
        return INTERNAL_ERROR;
    prefetch_replay_set(cached);
    CHECK(check_sender(p, cached, &source));
    CHECK(check_not_replayed(p, cached));

    p->apna->hops = hop_limit(p);
    if (p->apna->dst_aid != p->settings->aid)
        return send_to_peer(p);
    cached = flow_cache_lookup(&p->apna->dst_ephid, INGRESS);
    return cached ? deliver(p, cached, source.kind) : INTERNAL_ERROR;
}
