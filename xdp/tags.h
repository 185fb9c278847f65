/* The hop tag, which authenticates a router. */
#pragma once
#include "parse.h"
#include "siphash.h"
#include "tables.h"
#include "verdict.h"

/* In the header's first word. */
#define HOPS_BYTE   0x00ff000000000000
#define KEYSEL_BYTE 0xff00000000000000

#define TAGGED_WORDS (__builtin_offsetof(struct apna, hop_tag) / 8)

INLINE u64 hop_tag(const struct siphash_key *key, const struct apna *apna)
{
    const u64 *word = (const u64 *)apna;
    struct siphash hash = siphash_begin(key);

    siphash_add(&hash, word[0] & ~HOPS_BYTE);
#pragma nounroll /* unrolled, it would overflow the CPU's cache of decoded instructions */
    for (int i = 1; i < TAGGED_WORDS; i++)
        siphash_add(&hash, word[i]);
    return siphash_end(&hash, 0, 8 * TAGGED_WORDS);
}

/* The whole first word is written, as the CPU would stall on reading it after a narrower write. */
INLINE void write_hop_tag(struct apna *apna, const struct siphash_key *key, u64 keysel)
{
    u64 *start = (u64 *)apna, word = (*start & ~KEYSEL_BYTE) | keysel << 56;

    OPAQUE(word);
    *start = word;
    apna->hop_tag = hop_tag(key, apna);
}

INLINE enum verdict check_hop_tag(const struct packet *p)
{
    struct peer_key_id id = {p->apna->src_aid, p->apna->keysel};
    const struct peer_key *known = peer_keys.lookup(&id);

    if (!known)
        return peers.lookup(&id.aid) ? BAD_HOP_TAG : UNKNOWN_PEER;
    if (has_passed(known->not_after, p->now))
        return UNKNOWN_PEER;
    return hop_tag(&known->key, p->apna) == p->apna->hop_tag ? OK : BAD_HOP_TAG;
}
