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

/* The state is kept in memory, where BPF gets at a byte with one instruction and not three. */
union aes_state {
    u32 column[4];
    u8 byte[4][4];
};

/* ShiftRows: the byte that moves into this row of this column. */
INLINE u64 shifted(const volatile union aes_state *state, int column, int row)
{
    return state->byte[(column + row) % 4][row];
}

INLINE void aes_round(const struct aes_tables *tables, const u32 *round_key,
                      volatile union aes_state *state)
{
    u64 next[4];

#pragma unroll
    for (int column = 0; column < 4; column++) {
        next[column] = round_key[column];
        OPAQUE(next[column]);
#pragma unroll
        for (int row = 0; row < 4; row++) {
            const u32 *entry = &tables->mix[0][shifted(state, column, row)];

            /* Left alone, the compiler keeps a pointer to each table and runs out of registers. */
            OPAQUE(entry);
            next[column] ^= entry[256 * row];
            OPAQUE(next[column]);
        }
    }
#pragma unroll
    for (int column = 0; column < 4; column++)
        state->column[column] = next[column];
}

INLINE struct aes_block aes_encrypt(const struct aes_tables *tables, const struct aes_key *key,
                                    struct aes_block block)
{
    volatile union aes_state state;

#pragma unroll
    for (int column = 0; column < 4; column++)
        state.column[column] = block.column[column] ^ key->rounds[0][column];
#pragma nounroll
    for (int round = 1; round < AES_ROUNDS; round++)
        aes_round(tables, key->rounds[round], &state);
#pragma unroll
    for (int column = 0; column < 4; column++) {
        block.column[column] = key->rounds[AES_ROUNDS][column];
#pragma unroll
        for (int row = 0; row < 4; row++)
            block.column[column] ^= (u64)tables->sbox[shifted(&state, column, row)] << 8 * row;
    }
    return block;
}
