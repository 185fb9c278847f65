/* AES-128 encryption of one block, by table look-ups, since BPF has no AES instructions.
 * BCC has no constant data either, so the tables and the expanded keys come from maps. */
#pragma once
#include "wire.h"

#define AES_ROUNDS 10

struct aes_tables {
    u32 mix[4][256]; /* SubBytes and MixColumns in one, for each row of a column */
    u8 sbox[256];
};

struct aes_key {
    u32 rounds[AES_ROUNDS + 1][4];
};

struct aes_block {
    u64 column[4]; /* 32 bits each, kept wide because BPF pays to narrow a register */
};

/* ShiftRows: the byte that moves into this row of this column. */
INLINE u64 shifted(const struct aes_block *block, int column, int row)
{
    return block->column[(column + row) % 4] >> 8 * row & 0xff;
}

INLINE struct aes_block aes_encrypt(const struct aes_tables *tables, const struct aes_key *key,
                                    struct aes_block block)
{
#pragma unroll
    for (int column = 0; column < 4; column++)
        block.column[column] ^= key->rounds[0][column];

#pragma unroll
    for (int round = 1; round <= AES_ROUNDS; round++) {
        struct aes_block next;
#pragma unroll
        for (int column = 0; column < 4; column++) {
            next.column[column] = key->rounds[round][column];
#pragma unroll
            for (int row = 0; row < 4; row++) {
                u64 byte = shifted(&block, column, row);

                if (round < AES_ROUNDS)
                    next.column[column] ^= tables->mix[row][byte];
                else
                    next.column[column] ^= (u64)tables->sbox[byte] << 8 * row;
            }
        }
        block = next;
    }
    return block;
}
