/* UMAC-64 of RFC 4418, fed one 32-byte block at a time, for messages of up to 16 MiB.
 *
 * It is two hashes of 32 bits with different keys. Each has three layers: NH over each chunk, a
 * polynomial over the chunks, and an inner product. The tag is their XOR with a pad from the nonce.
 */
#pragma once
#include "aes.h"
#include "compiler.h"

#define UMAC_BLOCK 32
#define UMAC_CHUNK 1024

#define P64_SHORTFALL 59 /* the polynomial's prime is 2^64 less this */
#define P36_SHORTFALL 5  /* and the inner product's is 2^36 less this */

/* `apnactl/crypto/umac.py` derives it. */
struct umac_key {
    u32 nh[UMAC_CHUNK / 4 + 4]; /* the second hash takes it from word 4 on */
    u64 point[2];
    u64 factors[2][4];
    u32 mask[2];
    struct aes_key pad;
};

struct umac_sums {
    u64 of[2];
};

/* `key` is the part of `nh` at the first block's offset in its chunk. `count` must be a constant.
 */
INLINE void umac_add_blocks(struct umac_sums *nh, const u32 *key, const u32 *words, int count)
{
#pragma unroll
    for (int lane = 0; lane < 4; lane++) {
        u64 outer = key[lane]; /* the second hash's in one block, and the first's in the next */

#pragma unroll
        for (int i = lane; i < 8 * count; i += 8) {
            u64 left = words[i], right = words[i + 4], inner = key[i + 4];
            u64 first = add32(outer, left), second = add32(left, inner);

            nh->of[0] += first * add32(inner, right);
            outer = key[i + 8];
            nh->of[1] += second * add32(right, outer);
            /* Left alone, the compiler loads all the words first and runs out of registers. */
            asm volatile("" : "+r"(nh->of[0]), "+r"(nh->of[1]) : : "memory");
        }
    }
}

INLINE void umac_add_block(struct umac_sums *nh, const u32 *key, const u32 *block)
{
    umac_add_blocks(nh, key, block, 1);
}

/* Modulo the prime, for a sum of less than twice that. A branch on the carry would tell of the key.
 */
INLINE u64 add_p64(u64 a, u64 b)
{
    u64 sum = a + b, carry = ((a & b) | ((a | b) & ~sum)) >> 63;

    return sum + carry * P64_SHORTFALL;
}

/* Each half of the point has only 25 bits, so no partial product overflows. */
INLINE u64 multiply_p64(u64 value, u64 point)
{
    u64 low = (u32)value, high = value >> 32, point_low = (u32)point, point_high = point >> 32;
    u64 middle = high * point_low + low * point_high;

    return add_p64((high * point_high + (middle >> 32)) * P64_SHORTFALL + low * point_low,
                   middle << 32);
}

/* Takes in a chunk's NH, to which its length in bits was added. A polynomial begins as 1. */
INLINE u64 umac_add_chunk(u64 polynomial, u64 point, u64 nh)
{
    if (nh >> 32 == 0xffffffff) { /* it may exceed the prime, so it goes in two steps */
        polynomial = add_p64(multiply_p64(polynomial, point), -P64_SHORTFALL - 1);
        nh -= P64_SHORTFALL;
    }
    polynomial = add_p64(multiply_p64(polynomial, point), nh);
    return polynomial >= (u64)-P64_SHORTFALL ? polynomial + P64_SHORTFALL : polynomial;
}

/* `value` is the polynomial, or the NH of a message that has only one chunk. */
INLINE u64 umac_end(const struct umac_key *key, int which, u64 value)
{
    const u64 all_36 = (1ull << 36) - 1;
    u64 sum = 0;

#pragma unroll
    for (int i = 0; i < 4; i++)
        sum += (value >> (48 - 16 * i) & 0xffff) * key->factors[which][i];
    sum = (sum & all_36) + (sum >> 36) * P36_SHORTFALL;
    sum +=
        ((sum + P36_SHORTFALL) >> 36) * P36_SHORTFALL; /* less the prime, in the bits that count */
    return (u32)sum ^ key->mask[which];
}
