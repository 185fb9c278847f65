/* What can become of an APNA packet, and the counters of that.
 *
 * Python reads the labels of its metrics from this enum. Counters outlive the program, so new
 * verdicts go at the end. A frame that is LOST was first counted as FORWARDED, so Python subtracts.
 */
#pragma once
#include "wire.h"

enum verdict {
    FORWARDED,
    MALFORMED,
    VLAN_TAGGED,
    IP_OPTIONS,
    FRAGMENTED,
    BYPASS,
    WRONG_SOURCE_AID,
    WRONG_DESTINATION_AID,
    STALE_TIME,
    BAD_EPHID,
    UNKNOWN_HOST,
    WRONG_ADDRESS,
    BAD_MAC,
    EXPIRED,
    WRONG_KIND,
    REVOKED,
    BLOCKED_PAIR,
    REPLAY,
    UNKNOWN_PEER,
    BAD_HOP_TAG,
    TOO_BIG,
    NO_ROUTE,
    NO_NEIGHBOUR,
    WRONG_PORT,
    INTERNAL_ERROR,
    OUT_OF_SYNC,
    LOST,
    BLOCKED_CALL,
    RATE_LIMITED,
};

/* A check returns OK or its reason to drop. A packet that passes them all is forwarded. */
#define OK FORWARDED

#define CHECK(call)                                                                                \
    do {                                                                                           \
        enum verdict reason = (call);                                                              \
        if (reason != OK)                                                                          \
            return reason;                                                                         \
    } while (0)

enum direction { EGRESS, INGRESS, DIRECTIONS };

struct counter {
    u64 packets;
    u64 bytes;
};

/* router/program/counters.py uses the last two entries. */
BPF_PERCPU_ARRAY(verdicts, struct counter, 128);

INLINE struct counter *counter_of(enum direction direction, enum verdict verdict)
{
    u32 index = verdict * DIRECTIONS + direction;

    return verdicts.lookup(&index);
}

INLINE void count_verdict(enum direction direction, enum verdict verdict, u32 bytes)
{
    struct counter *counter = counter_of(direction, verdict);

    if (counter) {
        counter->packets++;
        counter->bytes += bytes;
    }
}

/* Counts events within one second, for a rate limit. */
struct rate_counter {
    u32 second;
    u32 used;
};

/* Returns the number of events in this second, including this one. */
INLINE u32 count_event(struct rate_counter *rate, u32 now)
{
    if (rate->second != now)
        *rate = (struct rate_counter){.second = now};
    return ++rate->used;
}
