/* UMAC-64, as in crypto/umac.py. */
#pragma once
#include "aes.h"

enum { NH_CHUNK = 1024, NH_BLOCK = 32, UMAC_NONCE = 12 };

/* The bytes of a `Umac`. */
struct umac_key {
    u32 nh[NH_CHUNK / 4 + 4];
    u64 points[2];
    u64 factors[2][4];
    u32 masks[2];
    u8 round_keys[176]; /* which begin with the AES key itself */
};

VECTORISED static u64 nh(const u32 *key, const any_u32 *words, size_t size)
{
    typedef u32 half_block __attribute__((vector_size(16), aligned(1), may_alias));
    typedef u64 products __attribute__((vector_size(32)));
    const half_block *keys = (const void *)key, *halves = (const void *)words;
    size_t blocks = (size + NH_BLOCK - 1) / NH_BLOCK;
    products sums = {8 * size};

    for (size_t at = 0; at < 2 * blocks; at += 2)
        sums += __builtin_convertvector(halves[at] + keys[at], products) *
                __builtin_convertvector(halves[at + 1] + keys[at + 1], products);
    return sums[0] + sums[1] + sums[2] + sums[3];
}

/* Returns (value * point + word) modulo 2^64 - 59, in which 2^64 counts as 59. */
static u64 multiply_and_add(u64 value, u64 point, u64 word)
{
    unsigned __int128 sum = (unsigned __int128)value * point + word;

    for (int fold = 0; fold < 3; fold++)
        sum = (sum >> 64) * 59 + (u64)sum;
    return (u64)sum + 59 * ((u64)sum >= (u64)-59);
}

static u64 polynomial_step(u64 value, u64 point, u64 word)
{
    if (word >> 32 == 0xffffffff) { /* too large to be one coefficient */
        value = multiply_and_add(value, point, -60);
        word -= 59;
    }
    return multiply_and_add(value, point, word);
}

/* Zeros must follow the message, up to a whole block. */
static u64 uhash(const struct umac_key *key, struct bytes message)
{
    u64 both = 0;

    for (int half = 0; half < 2; half++) {
        u64 value = 1, product = 0;

        for (size_t at = 0; at < message.size; at += NH_CHUNK) {
            u64 word = nh(key->nh + 4 * half, (any_u32 *)(message.data + at),
                          Py_MIN(NH_CHUNK, message.size - at));

            value =
                message.size > NH_CHUNK ? polynomial_step(value, key->points[half], word) : word;
        }
        for (int part = 0; part < 4; part++)
            product += (u16)(value >> (48 - 16 * part)) * key->factors[half][part];
        both = both << 32 | ((u32)(product % ((1ULL << 36) - 5)) ^ key->masks[half]);
    }
    return both;
}

/* Returns the tag as it stands in memory. */
static u64 umac(const struct umac_key *key, const u8 *nonce, struct bytes message)
{
    u8 pads[AES_BLOCK] = {0};

    memcpy(pads, nonce, UMAC_NONCE);
    pads[UMAC_NONCE - 1] &= ~1;
    encrypt_block(key->round_keys, pads);
    return htobe64(uhash(key, message)) ^ ((any_u64 *)pads)[nonce[UMAC_NONCE - 1] & 1];
}
