/* SipHash-2-4, fed one 64-bit word at a time. */
#pragma once
#include "compiler.h"

struct siphash_key {
    u64 k0, k1;
};

struct siphash {
    u64 v0, v1, v2, v3;
};

INLINE u64 rotate(u64 word, int bits)
{
    return word << bits | word >> (64 - bits);
}

INLINE void siphash_round(struct siphash *s)
{
    s->v0 += s->v1;
    s->v2 += s->v3;
    s->v1 = rotate(s->v1, 13) ^ s->v0;
    s->v3 = rotate(s->v3, 16) ^ s->v2;
    s->v0 = rotate(s->v0, 32) + s->v3;
    s->v2 += s->v1;
    s->v1 = rotate(s->v1, 17) ^ s->v2;
    s->v3 = rotate(s->v3, 21) ^ s->v0;
    s->v2 = rotate(s->v2, 32);
}

INLINE struct siphash siphash_begin(const struct siphash_key *key)
{
    return (struct siphash){
        key->k0 ^ 0x736f6d6570736575,
        key->k1 ^ 0x646f72616e646f6d,
        key->k0 ^ 0x6c7967656e657261,
        key->k1 ^ 0x7465646279746573,
    };
}

INLINE void siphash_add(struct siphash *s, u64 word)
{
    s->v3 ^= word;
    siphash_round(s);
    siphash_round(s);
    s->v0 ^= word;
}

/* `tail` holds the last `length % 8` bytes of the message. */
INLINE u64 siphash_end(struct siphash *s, u64 tail, u64 length)
{
    siphash_add(s, length << 56 | tail);
    s->v2 ^= 0xff;
#pragma unroll
    for (int round = 0; round < 4; round++)
        siphash_round(s);
    return s->v0 ^ s->v1 ^ s->v2 ^ s->v3;
}
