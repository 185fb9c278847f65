/* The C version of transport/batches.py. */
#pragma once
#include "common.h"

enum { GRE_HEADER = 4, DATA_PREFIX = 8 };

static bool is_well_formed(struct bytes datagram)
{
    if (datagram.size < GRE_HEADER + APNA_HEADER || memcmp(datagram.data, "\0\0\x88\xb5\1", 5))
        return false;
    const u8 *packet = datagram.data + GRE_HEADER;

    return read_number(packet + AT(length), 2) == datagram.size - GRE_HEADER &&
           !read_number(packet + AT(reserved), 2);
}

static bool counts_up(struct bytes last, struct bytes next, size_t at, int size)
{
    u64 number = read_number(next.data + at, size);

    return number && number - 1 == read_number(last.data + at, size);
}

static bool follows(struct bytes last, struct bytes next)
{
    return next.size >= APNA_HEADER + DATA_PREFIX && next.size <= last.size &&
           last.data[AT(type)] == DATA && next.data[AT(type)] == DATA &&
           agree(last, next, AT(hops), AT(ctr)) && agree(last, next, AT(src_aid), AT(mac)) &&
           counts_up(last, next, AT(ctr), 4) && counts_up(last, next, APNA_HEADER, DATA_PREFIX);
}

static PyObject *find_batches(PyObject *module, PyObject *arguments)
{
    PyObject *received, *batch = NULL;
    struct bytes last = {0};

    if (!PyArg_ParseTuple(arguments, "O&", list_of_bytes, &received))
        return NULL;
    PyObject *batches = PyList_New(0);

    for (Py_ssize_t at = 0; at < PyList_GET_SIZE(received); at++) {
        struct bytes datagram = item(received, at);

        if (!is_well_formed(datagram))
            continue;
        struct bytes packet = after(datagram, GRE_HEADER);

        if (!batch || last.size != item(batch, 0).size || !follows(last, packet))
            batch = append(batches, PyList_New(0));
        if (!batch || !append(batch, PyBytes_FromStringAndSize((char *)packet.data, packet.size)))
            break;
        last = packet;
    }
    return unless_failed(batches);
}
