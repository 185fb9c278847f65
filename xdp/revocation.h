/* Where a shutoff takes effect. */
#pragma once
#include "ephid.h"
#include "tables.h"
#include "verdict.h"

/* Other machines of this AS go on taking shutoffs while this one is cut off, or its daemon dead. */
INLINE enum verdict check_in_sync(const struct packet *p)
{
    u32 until = p->settings->forward_until;

    return until && has_passed(until, p->now) ? OUT_OF_SYNC : OK;
}

INLINE enum verdict check_not_revoked(const struct host *holder, const struct ephid *ephid)
{
    struct ephid key = *ephid;

    return holder->flags & HAS_REVOCATIONS && revoked_ids.lookup(&key) ? REVOKED : OK;
}

/* A server's EphID is shared by its clients, so each can shut off only what it receives itself. */
INLINE enum verdict check_not_blocked(const struct packet *p, u32 kind)
{
    if (kind != KIND_SERVE && kind != KIND_SERVICE)
        return OK;

    struct pair pair = {p->apna->src_ephid, p->apna->dst_ephid, p->apna->dst_aid};

    if (blocked_pairs.lookup(&pair))
        return BLOCKED_PAIR;
    pair.destination = (struct ephid){};
    return blocked_pairs.lookup(&pair) ? BLOCKED_PAIR : OK;
}
