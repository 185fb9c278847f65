/* The packet MAC, which proves the sender to us, and the hop tag, which proves a router. */
#pragma once
#include "parse.h"
#include "siphash.h"
#include "tables.h"
#include "verdict.h"

/* In the header's first word. */
#define HOPS_BYTE   0x00ff000000000000
#define KEYSEL_BYTE 0xff00000000000000

#define STRIDE 4 /* words for each check of the packet's end */

#define WORDS_BEFORE(field) (__builtin_offsetof(struct apna, field) / 8)

INLINE struct siphash hash_header(const struct siphash_key *key, const struct apna *apna,
                                  u64 left_out, int words)
{
    const u64 *word = (const u64 *)apna;
    struct siphash hash = siphash_begin(key);

    siphash_add(&hash, word[0] & ~left_out);
#pragma unroll
    for (int i = 1; i < words; i++)
        siphash_add(&hash, word[i]);
    return hash;
}

INLINE u64 hop_tag(const struct siphash_key *key, const struct apna *apna)
{
    struct siphash hash = hash_header(key, apna, HOPS_BYTE, WORDS_BEFORE(hop_tag));

    return siphash_end(&hash, 0, 8 * WORDS_BEFORE(hop_tag));
}

INLINE enum verdict check_mac(const struct packet *p, const struct host *host)
{
    /* The odd bytes at the end are read first. After the loop, the verifier would have to follow
     * that code once for every possible length. */
    u64 length = bpf_ntohs(p->apna->length);
    u64 payload = length - sizeof(struct apna); /* huge if the length is too short */

    OPAQUE(payload); /* or the compiler checks a copy, and older verifiers see no bound */
    if (payload > APNA_MAX_LENGTH - sizeof(struct apna))
        return MALFORMED;
    const u64 *last = (void *)(p->apna + 1) + payload - 8;

    OPAQUE(last); /* or the compiler checks one pointer and reads through another */
    if ((void *)(last + 1) > p->end)
        return MALFORMED;
    u64 tail = *last >> 1 >> (63 - 8 * (length % 8));

    struct siphash hash =
        hash_header(&host->mac_key, p->apna, HOPS_BYTE | KEYSEL_BYTE, WORDS_BEFORE(mac));

    siphash_add(&hash, 0); /* in place of the MAC */
    siphash_add(&hash, 0); /* and of the hop tag */

    /* `reserved` is 0, but the verifier cannot tell, so it keeps this pointer apart. If the others
     * shared its bounds, Linux 6.1 would follow the rest of the program once for each length. */
    const u64 *word = (void *)(p->apna + 1) + (*(volatile u8 *)&p->apna->reserved & 1);

#pragma nounroll
    for (u64 done = 0; done < APNA_MAX_LENGTH; done += 8 * STRIDE) {
        OPAQUE(word);
        if ((void *)(word + STRIDE) > p->end)
            break;
#pragma unroll
        for (int i = 0; i < STRIDE; i++)
            siphash_add(&hash, *word++);
    }
#pragma unroll
    for (int i = 1; i < STRIDE && (void *)(word + 1) <= p->end; i++)
        siphash_add(&hash, *word++);
    return siphash_end(&hash, tail, length) == p->apna->mac ? OK : BAD_MAC;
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
