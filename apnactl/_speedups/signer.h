/* `Signer` of transport/signer.py. */
#pragma once
#include "mac.h"

enum { COUNTER_BLOCK = 16, HALF_BLOCK_BITS = 14, FEISTEL_ROUNDS = 8 };

typedef struct {
    PyObject ob_base;
    PyObject *mac_key;
    struct siphash_key order_key;
    bool shuffles;
    u32 ctr;
    double skew;
} Signer;

static u32 shuffled_block(const Signer *signer, u32 block)
{
    const u32 mask = (1 << HALF_BLOCK_BITS) - 1;
    u32 left = block >> HALF_BLOCK_BITS, right = block & mask;

    for (u32 round = 0; round < FEISTEL_ROUNDS; round++) {
        u64 input = round << 16 | right;
        u32 mixed = left ^ (siphash_of(&signer->order_key, &input, 4) & mask);

        left = right;
        right = mixed;
    }
    return left << HALF_BLOCK_BITS | right;
}

static u32 next_counter(Signer *signer, u32 *cursor)
{
    if (!signer->shuffles)
        return signer->ctr++;
    if (*cursor % COUNTER_BLOCK == 0) {
        *cursor = shuffled_block(signer, signer->ctr / COUNTER_BLOCK) * COUNTER_BLOCK;
        signer->ctr += COUNTER_BLOCK;
    }
    return (*cursor)++;
}

static u32 wire_time(double unix_time)
{
    return (s64)unix_time;
}

/* Fills in the length, time, counter and MAC. The packet needs slack after it. */
static void sign(Signer *signer, u32 *cursor, struct bytes packet, double unix_time)
{
    write_number(packet.data + AT(length), 2, packet.size);
    write_number(packet.data + AT(time), 4, wire_time(unix_time + signer->skew));
    write_number(packet.data + AT(ctr), 4, next_counter(signer, cursor));
    write_mac(signer->mac_key, packet);
}

static int signer_init(Signer *self, PyObject *arguments)
{
    struct bytes order_key;
    PyObject *mac_key;

    if (!PyArg_ParseTuple(arguments, "O&IdO&", as_mac_key, &mac_key, &self->ctr, &self->skew,
                          as_bytes, &order_key))
        return -1;
    self->shuffles = order_key.size;
    if (self->shuffles && !copy_exactly(&self->order_key, sizeof(self->order_key), order_key))
        return -1;
    HOLD(self->mac_key, mac_key);
    return 0;
}

static void signer_free(Signer *self)
{
    Py_XDECREF(self->mac_key);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *signer_sign(Signer *self, PyObject *arguments)
{
    u8 copy[MAX_SIZE + SLACK];
    struct bytes packet;
    double unix_time;
    u32 cursor = 0;

    if (!PyArg_ParseTuple(arguments, "O&d", as_bytes, &packet, &unix_time) ||
        !require(self->mac_key && packet.size >= APNA_HEADER, "this is no APNA packet"))
        return NULL;
    packet.data = memcpy(copy, packet.data, packet.size);
    sign(self, &cursor, packet, unix_time);
    return new_bytes(copy, packet.size);
}

CLASS(Signer, signer_init, .tp_dealloc = (destructor)signer_free,
      .tp_methods = (PyMethodDef[]){METHOD(signer, sign), {0}},
      .tp_members = (PyMemberDef[]){
          {"mac_key", T_OBJECT, offsetof(Signer, mac_key), READONLY},
          MEMBER(Signer, ctr, T_UINT),
          MEMBER(Signer, skew, T_DOUBLE),
          {0},
      });

/* A converter for PyArg_ParseTuple. */
static int as_signer(PyObject *object, Signer **signer)
{
    *signer = (Signer *)object;
    return require(PyObject_TypeCheck(object, &Signer_type) && (*signer)->mac_key,
                   "a signer is required");
}
