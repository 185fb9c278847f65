/* The packet MAC, which authenticates the sending host.
 *
 * Both algorithms read the packet's odd end first. After their loops, the verifier would have to
 * follow that code once for every possible length. */
#pragma once
#include "flow_cache.h"
#include "parse.h"
#include "siphash.h"
#include "tables.h"
#include "tags.h"
#include "umac.h"
#include "verdict.h"

#define STRIDE      4 /* words or blocks in one turn of a loop */
#define UMAC_STRIDE (STRIDE * UMAC_BLOCK)

/* `tail` holds the last `length % 8` bytes. */
INLINE u64 siphash_of(const struct packet *p, const struct siphash_key *key, u64 length, u64 tail)
{
    struct siphash hash = siphash_begin(key);
    struct walk walk = walk_from(p, 0);

#pragma nounroll
    for (u64 done = 0; done < APNA_MAX_LENGTH && step(p, &walk, 8 * STRIDE); done += 8 * STRIDE) {
#pragma unroll
        for (int i = 0; i < STRIDE; i++)
            siphash_add(&hash, ((const u64 *)walk.bytes)[i]);
    }
#pragma unroll
    for (int i = 1; i < STRIDE && step(p, &walk, 8); i++)
        siphash_add(&hash, *(const u64 *)walk.bytes);
    return siphash_end(&hash, tail, length);
}

/* Of the bytes after the last whole stride, with zeros up to the end of a block. */
INLINE struct umac_sums nh_of_end(const struct packet *p, const struct umac_key *key, u64 length,
                                  u64 tail)
{
    struct umac_sums nh = {};
    u64 start = length & -UMAC_BLOCK, block[UMAC_BLOCK / 8] = {tail};
    const u64 *word = (void *)p->apna + start;

    OPAQUE(word);
#pragma unroll
    for (int i = 0; i < 3 && (void *)(word + i + 1) <= p->end; i++) {
        block[i] = word[i];
        block[i + 1] = tail;
    }
    if (length % UMAC_BLOCK)
        umac_add_block(&nh, (void *)key->nh + start % UMAC_CHUNK, (u32 *)block);

    start = length & -UMAC_STRIDE;

    const void *whole = (void *)p->apna + start, *part = (void *)key->nh + start % UMAC_CHUNK;

    OPAQUE(whole);
#pragma unroll
    for (int at = 0; at < UMAC_STRIDE - UMAC_BLOCK && whole + at + UMAC_BLOCK <= p->end;
         at += UMAC_BLOCK)
        umac_add_block(&nh, part + at, whole + at);
    return nh;
}

INLINE u64 uhash_of(const struct packet *p, const struct umac_key *key, u64 length, u64 tail)
{
    struct umac_sums end = nh_of_end(p, key, length, tail), nh;
    volatile struct umac_sums polynomial; /* out of the way of the inner loop */
    struct walk walk = walk_from(p, 0);

    polynomial.of[0] = polynomial.of[1] = 1;
#pragma nounroll
    for (u64 done = 0; done < APNA_MAX_LENGTH; done += UMAC_CHUNK) {
        nh = (struct umac_sums){};
#pragma nounroll
        for (u64 in_chunk = 0; in_chunk < UMAC_CHUNK; in_chunk += UMAC_STRIDE) {
            const void *part = (void *)key->nh + walk.offset % UMAC_CHUNK;

            OPAQUE(part);
            if (!step(p, &walk, UMAC_STRIDE))
                goto last_chunk;
            umac_add_blocks(&nh, part, walk.bytes, STRIDE);
        }
        if (walk.bytes + UMAC_STRIDE + 1 > p->end)
            break;
#pragma unroll
        for (int i = 0; i < 2; i++)
            polynomial.of[i] =
                umac_add_chunk(polynomial.of[i], key->point[i], nh.of[i] + 8 * UMAC_CHUNK);
    }
last_chunk:;
    u64 hash = 0;

#pragma unroll
    for (int i = 0; i < 2; i++) {
        u64 value = nh.of[i] + end.of[i] + 8 * ((length - 1) % UMAC_CHUNK + 1);

        if (length > UMAC_CHUNK)
            value = umac_add_chunk(polynomial.of[i], key->point[i], value);
        hash = hash << 32 | umac_end(key, i, value);
    }
    return __builtin_bswap64(hash);
}

/* The nonce is the source EphID's IV, the time and the counter. Two nonces that differ in the last
 * bit take their pads from one AES block. */
INLINE enum verdict find_pad(const struct apna *apna, u32 hid, const struct umac_key *key,
                             struct spare_pad *spare, u64 *pad)
{
    const u64 last_bit = 1ull << 56;
    u64 hid_and_iv = (u64)hid << 32 | apna->src_ephid.iv, time_and_ctr = *(u64 *)&apna->time;

    *pad = spare->pad;
    if (spare->hid_and_iv == hid_and_iv && spare->time_and_ctr == time_and_ctr)
        return OK;

    u32 first = 0;
    const struct aes_tables *tables = aes_tables.lookup(&first);
    struct aes_block block = {{apna->src_ephid.iv, apna->time, (time_and_ctr & ~last_bit) >> 32}};

    if (!tables)
        return INTERNAL_ERROR;
    spare->hid_and_iv = hid_and_iv;
    spare->time_and_ctr = time_and_ctr ^ last_bit;
    block = aes_encrypt(tables, &key->pad, block);

    u64 even = block.column[1] << 32 | block.column[0];
    u64 odd = block.column[3] << 32 | block.column[2];

    *pad = spare->time_and_ctr & last_bit ? even : odd;
    spare->pad = even ^ odd ^ *pad;
    return OK;
}

/* The keys of a thousand hosts are more than a core's own caches hold. The length is read anew, or
 * Linux 6.12 would follow the hash once for each of its ranges here. */
INLINE void prefetch_umac_key(const struct packet *p, const struct umac_key *key)
{
    u64 length = bpf_ntohs(*(volatile __be16 *)&p->apna->length);
    const void *nh = key->nh;

    prefetch(nh + UMAC_CHUNK, sizeof(*key) - UMAC_CHUNK);
    prefetch(nh, 256);
    if (length > 256)
        prefetch(nh + 256, 256);
    if (length > 512)
        prefetch(nh + 512, 512);
}

INLINE enum verdict compute_mac(const struct packet *p, const struct host *host,
                                struct flow_cache_entry *cached, u64 *mac)
{
    u64 length, tail;

    CHECK(read_tail(p, &length, &tail));
    if (!host->umac_slot) {
        *mac = siphash_of(p, &host->mac_key, length, tail);
        return OK;
    }

    u32 place = host->umac_slot - 1, number = place / UMAC_PAGE, index = place % UMAC_PAGE;
    void *page = umac_keys.lookup(&number);
    const struct umac_key *key = page ? bpf_map_lookup_elem(page, &index) : NULL;

    if (!key)
        return INTERNAL_ERROR;
    prefetch_umac_key(p, key);
    *mac = uhash_of(p, key, length, tail);

    u64 pad;

    CHECK(find_pad(p->apna, host->hid, key, &cached->spare, &pad));
    *mac ^= pad;
    return OK;
}

/* The fields that the MAC takes as zero are made so meanwhile. A sample shows them as they came. */
INLINE enum verdict check_mac(const struct packet *p, const struct host *host,
                              struct flow_cache_entry *cached)
{
    struct apna *apna = p->apna;
    u64 *start = (u64 *)apna;
    volatile u64 first_word = *start, claimed = apna->mac, hop_tag = apna->hop_tag;
    u64 mac;

    *start &= ~(HOPS_BYTE | KEYSEL_BYTE);
    apna->mac = apna->hop_tag = 0;

    enum verdict verdict = compute_mac(p, host, cached, &mac);

    *start = first_word;
    apna->mac = claimed;
    apna->hop_tag = hop_tag;
    CHECK(verdict);
    return mac == claimed ? OK : BAD_MAC;
}
