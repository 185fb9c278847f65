/* Ingress: delivering a packet from another AS, or from one of our own hosts, to a host. */
#pragma once
#include "ephid.h"
#include "forward.h"
#include "icmp_notify.h"
#include "kinds.h"
#include "replay.h"
#include "revocation.h"
#include "sample.h"
#include "tags.h"

/* The program outlives its daemon, and with that this machine's AA. */
INLINE u32 live_aa(const struct packet *p)
{
    const struct settings *own = p->settings;

    return own->spare_aa_hid && has_passed(own->alive_until, p->now) ? own->spare_aa_hid
                                                                     : own->aa_hid;
}

INLINE enum verdict open_destination(const struct packet *p, struct flow_cache_entry *cached,
                                     struct contents *destination)
{
    if (!is_well_known_aa(&p->apna->dst_ephid))
        return open_ephid(p, cached, &p->apna->dst_ephid, destination);
    *destination = (struct contents){KIND_RECEIVE, live_aa(p), .expires = p->now + 1};
    return OK;
}

INLINE enum verdict check_recipient(const struct packet *p, const struct contents *destination,
                                    const struct host *host, u32 sender_kind)
{
    if (has_passed(destination->expires, p->now))
        return EXPIRED;
    CHECK(check_type(p, types_received_by(destination->kind, sender_kind)));
    return host ? check_not_revoked(host, &p->apna->dst_ephid) : UNKNOWN_HOST;
}

INLINE enum verdict address_to_host(const struct packet *p, const struct contents *destination,
                                    u32 sender_kind, struct encap *encap)
{
    const struct host *host = live_host(p, destination->hid);
    enum verdict verdict = check_recipient(p, destination, host, sender_kind);
    bool is_public = destination->kind == KIND_RECEIVE || destination->kind == KIND_SERVICE;

    /* Otherwise we stay silent, or a peer could watch a host's EphIDs die together. */
    if (verdict == EXPIRED || (verdict != OK && is_public))
        icmp_notify(p, APNA_ICMP_UNREACHABLE, 0);
    CHECK(verdict);
    write_hop_tag(p->apna, &host->down_key, 0);
    *encap = (struct encap){host->address, 0, host->udp_port, INSIDE, APNA_HOPS};
    encap->id = destination->hid;
    encap->nat_source = host->is_behind_nat;
    if (host->is_behind_nat) /* which lets in only what answers the host's own datagrams */
        encap->source_port = p->settings->registry_port;
    else if (host->udp_port)
        encap->source_port = entropy_port(p);
    return OK;
}

/* Fetched together, three entries that are not in the CPU's cache take little longer than one. */
INLINE void prefetch_delivery(u32 hid, u64 hash)
{
    u32 slot = hid % MAX_HOSTS;
    const struct host *host = host_info.lookup(&slot);
    const struct next_hop_pair *hops = cached_next_hops(hid, 0);

    if (host && hops) {
        prefetch(host, sizeof(*host));
        prefetch(hops, sizeof(hops->newer));
    }
    prefetch_replay_set(hash);
}

INLINE enum verdict check_peer(const struct packet *p)
{
    enum verdict verdict = check_hop_tag(p);

    if (verdict != OK)
        report_stranger(p->apna->src_aid, p->now);
    return verdict;
}

INLINE enum verdict ingress(const struct packet *p, struct encap *encap)
{
    if (p->apna->dst_aid != p->settings->aid)
        return WRONG_DESTINATION_AID;
    if (p->apna->src_aid == p->settings->aid)
        return WRONG_SOURCE_AID;
    CHECK(check_type(p, ALL & ~ONLY(CTRL)));
    CHECK(check_time(p, p->settings->ingress_window));

    struct flow_cache_entry *cached = flow_cache_lookup(&p->apna->dst_ephid, INGRESS);

    if (!cached)
        return INTERNAL_ERROR;
    prefetch(cached, sizeof(*cached));
    CHECK(check_peer(p));

    struct contents destination = {};
    enum verdict opening = open_destination(p, cached, &destination);
    u64 hash = hash_of_block(p, &cached->block);

    prefetch_delivery(destination.hid, hash);
    CHECK(check_not_replayed(p, hash));
    CHECK(opening);
    return address_to_host(p, &destination, 0, encap);
}
