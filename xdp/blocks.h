/* Lasting blocks, which keep one host from calling one destination. Its open flows go on. */
#pragma once
#include "icmp_notify.h"
#include "kinds.h"
#include "verdict.h"

#define NOTICES_PER_CALL 16 /* in a second, so that one host's flood leaves notices for others */

struct call {
    struct ephid destination;
    __be32 destination_aid;
    u32 hid;
};

struct block {
    u32 until;
    u32 id; /* the same for each EphID of the destination */
    struct rate_counter refusals;
};

/* An open flow needs INITs too, to renew its keys or to move. A pass ends with its EphID. */
struct pass {
    struct ephid source;
    u32 block_id;
    u32 unused;
};

BPF_F_TABLE("hash", struct call, struct block, blocks, MAX_BLOCKS, BPF_F_NO_PREALLOC);
BPF_F_TABLE("hash", struct pass, u8, passes, MAX_BLOCKS, BPF_F_NO_PREALLOC);

INLINE enum verdict check_call(const struct packet *p, u32 hid)
{
    if (type_bit(p->apna->type) != ONLY(INIT))
        return OK;

    struct call call = {p->apna->dst_ephid, p->apna->dst_aid, hid};
    struct block *block = blocks.lookup(&call);

    if (!block || has_passed(block->until, p->now))
        return OK;

    struct pass pass = {p->apna->src_ephid, block->id};

    if (passes.lookup(&pass))
        return OK;
    if (count_event(&block->refusals, p->now) <= NOTICES_PER_CALL)
        notify_of_block(p);
    return BLOCKED_CALL;
}
