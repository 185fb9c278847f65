/* `umac_subkeys` of crypto/umac.py. */
#pragma once
#include "umac.h"

static u8 doubled(u8 byte)
{
    return byte << 1 ^ 0x1b * (byte >> 7);
}

/* `sbox` of crypto/aes.py. */
static const u8 *sbox(void)
{
    static u8 table[256];
    u8 powers[255] = {1};

    if (table[0])
        return table;
    for (int at = 1; at < 255; at++)
        powers[at] = powers[at - 1] ^ doubled(powers[at - 1]);
    for (int at = 0; at < 255; at++) {
        u32 inverse = powers[(255 - at) % 255] * 0x101;

        table[powers[at]] =
            inverse ^ inverse >> 4 ^ inverse >> 5 ^ inverse >> 6 ^ inverse >> 7 ^ 0x63;
    }
    table[0] = 0x63;
    return table;
}

/* Appends ten round keys to the AES-128 key with which `keys` begins. */
static void expand_key(u8 *keys)
{
    const u8 *substitute = sbox();
    u8 constant = 1;

    for (int round = 0; round < 10; round++, keys += AES_BLOCK, constant = doubled(constant)) {
        u8 *next = keys + AES_BLOCK;

        for (int at = 0; at < 4; at++)
            next[at] = keys[at] ^ substitute[keys[12 + (at + 1) % 4]] ^ (at ? 0 : constant);
        for (int at = 4; at < AES_BLOCK; at++)
            next[at] = keys[at] ^ next[at - 4];
    }
}

static PyObject *subkeys_umac_subkeys(PyObject *module, PyObject *arguments)
{
    /* The KDF's output for each of the RFC's indexes, in their order. */
    struct {
        u8 pad[AES_BLOCK], nh[NH_CHUNK + AES_BLOCK], points[48], factors[128], masks[AES_BLOCK];
    } kdf = {0};
    u8 *starts[] = {kdf.pad, kdf.nh, kdf.points, kdf.factors, kdf.masks, (u8 *)(&kdf + 1)};
    u8 secret[AES_BLOCK];
    struct umac_key key;
    struct bytes given;
    int size;

    if (!PyArg_ParseTuple(arguments, "O&", as_bytes, &given) ||
        !copy_exactly(secret, sizeof(secret), given))
        return NULL;
    for (int index = 0; index < 5; index++) {
        u8 count = 0;

        for (u8 *block = starts[index]; block < starts[index + 1]; block += AES_BLOCK) {
            block[7] = index;
            block[15] = ++count;
        }
    }
    insist(EVP_EncryptUpdate(keyed(&padding, EVP_aes_128_ecb(), secret, AES_BLOCK), (u8 *)&kdf,
                             &size, (u8 *)&kdf, sizeof(kdf)));

    for (size_t at = 0; at < Py_ARRAY_LENGTH(key.nh); at++)
        key.nh[at] = ntohl(((any_u32 *)kdf.nh)[at]);
    for (int half = 0; half < 2; half++) {
        key.points[half] = read_number(kdf.points + 24 * half, 8) & 0x01ffffff01ffffff;
        for (int part = 0; part < 4; part++)
            key.factors[half][part] =
                read_number(kdf.factors + 64 * half + 32 + 8 * part, 8) % ((1ULL << 36) - 5);
        key.masks[half] = read_number(kdf.masks + 4 * half, 4);
    }
    expand_key(memcpy(key.round_keys, kdf.pad, AES_BLOCK));
    return new_bytes((u8 *)&key, sizeof(key));
}
