/* Estimating who sends most, while `subscriber top` or `router top` asks.
 *
 * Hosts and peers are sampled apart, and only sums are kept, so nothing says who talked to whom. */
#pragma once
#include "parse.h"
#include "verdict.h"

#define MAX_COUNTED    65536
#define COUNTED_EVENLY 512 /* packets; each further run of so many in a second is sampled less */

struct counted {
    u32 who; /* an HID, or an AID as it is on the wire */
    u32 direction;
};

BPF_F_TABLE("hash", struct counted, struct counter, host_census, MAX_COUNTED, BPF_F_NO_PREALLOC);
BPF_F_TABLE("hash", struct counted, struct counter, peer_census, MAX_COUNTED, BPF_F_NO_PREALLOC);
BPF_PERCPU_ARRAY(census_rate, struct rate_counter, CENSUSES);

/* Returns 0 unless some census is on. */
INLINE u64 census_times(const struct packet *p)
{
    return *(const u64 *)p->settings->census_until;
}

/* Returns for how many packets this one stands, or 0 if it is not to be counted. */
INLINE u64 weight_in(const struct packet *p, u32 census)
{
    u32 until = p->settings->census_until[census], index = census;
    struct rate_counter *rate = census_rate.lookup(&index);

    if (!rate || !until || has_passed(until, p->now))
        return 0;

    u32 weight = count_event(rate, p->now) / COUNTED_EVENLY + 1;

    return bpf_get_prandom_u32() % weight ? 0 : weight;
}

INLINE void add_to(struct counter *sum, const struct packet *p, u64 weight)
{
    if (sum) {
        __sync_fetch_and_add(&sum->packets, weight);
        __sync_fetch_and_add(&sum->bytes, weight * bpf_ntohs(p->apna->length));
    }
}

INLINE void count_host(const struct packet *p, u32 hid)
{
    u64 weight = weight_in(p, OF_HOSTS);
    struct counted key = {hid, EGRESS};
    struct counter zero = {};

    if (!weight)
        return;
    host_census.insert(&key, &zero);
    add_to(host_census.lookup(&key), p, weight);
}

/* A host could fill the table with AIDs that it makes up. */
INLINE void count_peer(const struct packet *p, __be32 aid, enum direction direction)
{
    u64 weight = weight_in(p, OF_PEERS);
    struct counted key = {aid, direction};
    struct counter zero = {};

    if (!weight || (direction == EGRESS && !peers.lookup(&key.who)))
        return;
    peer_census.insert(&key, &zero);
    add_to(peer_census.lookup(&key), p, weight);
}
