/* The hash inside UMAC-64. Its pad comes from Python, so no AES is written here. */
#pragma once
#include "common.h"

enum { NH_CHUNK = 1024, NH_BLOCK = 32 };

/* The start of `Umac.subkeys`. */
struct uhash_key {
    u32 nh[NH_CHUNK / 4 + 4];
    u64 points[2];
    u64 factors[2][4];
    u32 masks[2];
};

static u64 nh(const u32 *key, const u32 *words, size_t size)
{
    size_t blocks = size ? (size + NH_BLOCK - 1) / NH_BLOCK : 1;
    u64 sum = 8 * size;

    for (; blocks--; key += 8, words += 8)
        for (int at = 0; at < 4; at++)
            sum += (u64)(words[at] + key[at]) * (words[at + 4] + key[at + 4]);
    return sum;
}

static u64 polynomial_step(u64 value, u64 point, u64 word)
{
    const u64 prime = -59;

    if (word >> 32 == 0xffffffff) { /* too large to be one coefficient */
        value = ((unsigned __int128)value * point + (prime - 1)) % prime;
        word -= 59;
    }
    return ((unsigned __int128)value * point + word) % prime;
}

/* Zeros must follow the message, up to a whole block. */
static u64 uhash(const struct uhash_key *key, const u32 *message, size_t size)
{
    u64 both = 0;

    for (int half = 0; half < 2; half++) {
        u64 value = 1, product = 0;

        for (size_t at = 0; at < size; at += NH_CHUNK) {
            u64 word = nh(key->nh + 4 * half, message + at / 4, Py_MIN(NH_CHUNK, size - at));

            value = size > NH_CHUNK ? polynomial_step(value, key->points[half], word) : word;
        }
        for (int part = 0; part < 4; part++)
            product += (u16)(value >> (48 - 16 * part)) * key->factors[half][part];
        both = both << 32 | ((u32)(product % ((1ULL << 36) - 5)) ^ key->masks[half]);
    }
    return both;
}
