/* The Internet checksum, as in wire/ipv4.py. */
#pragma once
#include "common.h"

/* Returns the sum of the 16-bit words, modulo 0xffff. */
VECTORISED static u32 sum_of(struct bytes bytes)
{
    const any_u32 *words = (any_u32 *)bytes.data;
    u64 sum = 0;
    u32 tail = 0;

    for (size_t at = 0; at < bytes.size / 4; at++)
        sum += words[at];
    memcpy(&tail, words + bytes.size / 4, bytes.size % 4);
    return ntohs((sum + tail) % 0xffff); /* the sum of swapped words is the swapped sum */
}

/* Returns 0 for a segment with a right checksum. On the wire, the sum of the addresses is 0. */
static u16 segment_sum(struct bytes segment, u8 protocol, u32 address_sum)
{
    return (sum_of(segment) + address_sum + protocol + segment.size) % 0xffff;
}

static size_t checksum_offset(u8 protocol)
{
    return protocol == IPPROTO_TCP ? 16 : 6;
}

/* It never writes 0, which in UDP means that there is no checksum. */
static void write_checksum(struct bytes segment, u8 protocol, u32 address_sum)
{
    u8 *field = memset(segment.data + checksum_offset(protocol), 0, 2);

    write_number(field, 2, 0xffff - segment_sum(segment, protocol, address_sum));
}

static bool checksum_is_valid(struct bytes segment, u8 protocol, u32 address_sum)
{
    bool has_none = protocol == IPPROTO_UDP && !read_number(segment.data + 6, 2);

    return has_none || !segment_sum(segment, protocol, address_sum);
}

static PyObject *word_sum(PyObject *module, PyObject *data)
{
    Py_buffer view;

    if (PyObject_GetBuffer(data, &view, PyBUF_SIMPLE))
        return NULL;
    u32 sum = sum_of((struct bytes){view.buf, view.len});

    PyBuffer_Release(&view);
    return PyLong_FromLong(sum);
}
