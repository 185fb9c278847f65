/* AES-128 encryption of one block, by table look-ups, since BPF has no AES instructions.
 * BCC has no constant data either, so the tables and the expanded keys come from maps. */
#pragma once
#include "compiler.h"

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

INLINE struct aes_block aes_round(const struct aes_tables *tables, const u32 *round_key,
                                  struct aes_block block)
{
    struct aes_block next;

#pragma unroll
    for (int column = 0; column < 4; column++) {
        u64 sum = round_key[column];

#pragma unroll
        for (int row = 0; row < 4; row++) {
            const u32 *entry = &tables->mix[0][shifted(&block, column, row)];

            /* Left alone, the compiler keeps a pointer to each table and runs out of registers. */
            OPAQUE(entry);
            sum ^= entry[256 * row];
            OPAQUE(sum);
        }
        next.column[column] = sum;
    }
    return next;
}

INLINE struct aes_block aes_encrypt(const struct aes_tables *tables, const struct aes_key *key,
                                    struct aes_block block)
{
    struct aes_block last;

#pragma unroll
    for (int column = 0; column < 4; column++)
        block.column[column] ^= key->rounds[0][column];
#pragma nounroll
    for (int round = 1; round < AES_ROUNDS; round++)
        block = aes_round(tables, key->rounds[round], block);
#pragma unroll
    for (int column = 0; column < 4; column++) {
        last.column[column] = key->rounds[AES_ROUNDS][column];
#pragma unroll
        for (int row = 0; row < 4; row++)
            last.column[column] ^= (u64)tables->sbox[shifted(&block, column, row)] << 8 * row;
    }
    return last;
}
