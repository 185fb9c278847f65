/* Limiting what a host sends.
 *
 * A meter is a token bucket in one word: the time until which the host's packets have used up its
 * rate. All CPUs add to that word, so the limit holds however a NIC spreads the host's flows. */
#pragma once
#include "parse.h"
#include "verdict.h"

#define TICKS_PER_NS     256 /* fine enough for a short packet at any rate */
#define TICKS_PER_SECOND (TICKS_PER_NS * 1000000000ull)
#define TICKS_PER_BYTE   (8 * TICKS_PER_SECOND / 1000000) /* at one megabit a second */
/* It outlasts a round trip, and TCP's shortest timeout, so that neither wastes any of the rate. */
#define BURST        (TICKS_PER_SECOND / 4)
#define LARGEST_DEBT (60 * TICKS_PER_SECOND) /* any more is a time in the past, modulo 2^64 */

struct meter {
    u64 used_until;
    u32 megabits; /* a second; the daemon writes only this */
    u32 unused;
};

/* Indexed like `host_info`. */
BPF_F_TABLE("array", u32, struct meter, meters, MAX_HOSTS, BPF_F_MMAPABLE);

/* CTRL never leaves the AS, and a host that could not renew its lease would be cut off. */
INLINE enum verdict check_rate(const struct packet *p, u32 hid)
{
    u32 slot = hid % MAX_HOSTS;
    struct meter *meter = meters.lookup(&slot);
    u32 megabits = meter ? meter->megabits : 0;

    if (!megabits || p->apna->type == CTRL)
        return OK;

    u64 cost = bpf_ntohs(p->apna->length) * TICKS_PER_BYTE / megabits;
    u64 now = bpf_ktime_get_coarse_ns() * TICKS_PER_NS;
    u64 debt = meter->used_until - now;

    if (debt > LARGEST_DEBT) /* a race here forgives a few packets, of a host that was idle */
        meter->used_until = now + cost;
    else if (debt < BURST)
        __sync_fetch_and_add(&meter->used_until, cost);
    else
        return RATE_LIMITED;
    return OK;
}
