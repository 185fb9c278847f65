/* A filter of fixed size for packets that were seen before.
 *
 * Each set remembers its latest fingerprints, and older packets fail the check of their time. Under
 * overload, or in a race between CPUs, it lets a copy through. It never drops an original. */
#pragma once
#include "parse.h"
#include "siphash.h"
#include "verdict.h"

#define REPLAY_WAYS 8

struct replay_set {
    u64 fingerprints[REPLAY_WAYS]; /* newest first */
};

BPF_ARRAY(replay_filter, struct replay_set, REPLAY_SETS);

/* It is keyed, so that nobody can aim packets at a set to flush it. */
INLINE u64 fingerprint(const struct packet *p)
{
    const u64 *time_and_ctr = (const u64 *)&p->apna->time;
    const u64 *ephid = (const u64 *)&p->apna->src_ephid;
    struct siphash hash = siphash_begin(&p->settings->replay_key);

    siphash_add(&hash, *time_and_ctr);
    siphash_add(&hash, ephid[0]);
    siphash_add(&hash, ephid[1]);
    return siphash_end(&hash, p->apna->src_aid, 28);
}

/* Only for authentic packets, or a forgery could shut out the packet that it imitates. */
INLINE enum verdict check_not_replayed(const struct packet *p)
{
    u64 ours = fingerprint(p);
    u32 index = ours % REPLAY_SETS;
    struct replay_set *set = replay_filter.lookup(&index);

    if (!set)
        return INTERNAL_ERROR;
#pragma unroll
    for (int way = 0; way < REPLAY_WAYS; way++)
        if (set->fingerprints[way] == ours)
            return REPLAY;
#pragma unroll
    for (int way = REPLAY_WAYS - 1; way > 0; way--)
        set->fingerprints[way] = set->fingerprints[way - 1];
    set->fingerprints[0] = ours;
    return OK;
}
