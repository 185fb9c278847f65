/* A filter of fixed size for packets that were seen before.
 *
 * Packets of one EphID and one second whose counters differ only in the low bits make a block. An
 * entry holds a block's fingerprint and one bit for each of its packets, so a flow that counts
 * upwards needs few entries and finds them in the cache. Any other order works too.
 *
 * Each set keeps its latest blocks, and older packets fail the check of their time. Under overload,
 * or in a race between CPUs, the filter lets a copy through rather than drop an original. */
#pragma once
#include "flow_cache.h"
#include "parse.h"
#include "siphash.h"
#include "verdict.h"

#define REPLAY_WAYS  8
#define REPLAY_BLOCK 16

struct replay_set {
    u64 blocks[REPLAY_WAYS]; /* newest first, each a fingerprint above REPLAY_BLOCK bits */
};

/* It can be mapped only so that each set is one line of the CPU's cache. */
BPF_F_TABLE("array", u32, struct replay_set, replay_filter, REPLAY_SETS, BPF_F_MMAPABLE);

/* It is keyed, so that nobody can aim packets at a set to flush it. */
INLINE u64 hash_of_block(const struct packet *p, struct block_hash *latest)
{
    const u64 *ephid = (const u64 *)&p->apna->src_ephid;
    u64 aid_and_time = (u64)p->apna->src_aid << 32 | p->apna->time;
    u64 number = bpf_ntohl(p->apna->ctr) / REPLAY_BLOCK, *word = latest->words;

    if ((word[0] ^ ephid[0]) | (word[1] ^ ephid[1]) | (word[2] ^ aid_and_time) |
        (word[3] ^ number)) {
        struct siphash hash = siphash_begin(&p->settings->replay_key);

        siphash_add(&hash, word[0] = ephid[0]);
        siphash_add(&hash, word[1] = ephid[1]);
        siphash_add(&hash, word[2] = aid_and_time);
        latest->hash = siphash_end(&hash, word[3] = number, 28);
    }
    return latest->hash;
}

INLINE void prefetch_replay_set(u64 hash)
{
    u32 index = hash % REPLAY_SETS;
    const struct replay_set *set = replay_filter.lookup(&index);

    if (set)
        prefetch(set, sizeof(*set));
}

/* Call it only for authentic packets, or a forgery could shut out the packet that it imitates. */
INLINE enum verdict check_not_replayed(const struct packet *p, u64 hash)
{
    u64 fingerprint = hash >> REPLAY_BLOCK;
    u64 bit = 1 << bpf_ntohl(p->apna->ctr) % REPLAY_BLOCK;
    u32 index = hash % REPLAY_SETS;
    struct replay_set *set = replay_filter.lookup(&index);

    if (!set)
        return INTERNAL_ERROR;
#pragma unroll
    for (int way = 0; way < REPLAY_WAYS; way++) {
        u64 block = set->blocks[way];

        if (block >> REPLAY_BLOCK == fingerprint) {
            set->blocks[way] = block | bit;
            return block & bit ? REPLAY : OK;
        }
    }
#pragma unroll
    for (int way = REPLAY_WAYS - 1; way > 0; way--)
        set->blocks[way] = set->blocks[way - 1];
    set->blocks[0] = fingerprint << REPLAY_BLOCK | bit;
    return OK;
}
