/* What can become of an APNA packet, and the one exit that counts it.
 *
 * Python reads the labels of its metrics from this enum. Counters outlive the program, so new
 * verdicts go at the end. */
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

BPF_PERCPU_ARRAY(verdicts, struct counter, 128);

INLINE int conclude(enum direction direction, enum verdict verdict, u32 bytes)
{
    u32 index = verdict * DIRECTIONS + direction;
    struct counter *counter = verdicts.lookup(&index);

    if (counter) {
        counter->packets++;
        counter->bytes += bytes;
    }
    return verdict == FORWARDED ? XDP_REDIRECT : XDP_DROP;
}
