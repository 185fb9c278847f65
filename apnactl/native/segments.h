/* The twin of host/segments.py. */
#pragma once
#include "offload.h"

enum { UDP_HEADER = 8, UDP_CHECK = 6 };
enum { OPTION_END, OPTION_NOP, OPTION_MSS, OPTION_TIMESTAMPS = 8 };

static void add_to(u8 *at, u32 amount)
{
    write_number(at, 4, read_number(at, 4) + amount);
}

static void rewrite_options(struct bytes header, u32 sent, u32 echoed, u16 largest_mss)
{
    for (size_t at = TCP_HEADER, size; at + 1 < header.size; at += size) {
        u8 *option = header.data + at;

        size = *option == OPTION_NOP ? 1 : option[1];
        if (*option == OPTION_END ||
            (*option != OPTION_NOP && (size < 2 || at + size > header.size)))
            return;
        if (*option == OPTION_TIMESTAMPS && size == 10) {
            add_to(option + 2, sent);
            add_to(option + 6, header.data[FLAGS] & ACK ? echoed : 0);
        } else if (*option == OPTION_MSS && size == 4) {
            write_number(option + 2, 2, Py_MIN(read_number(option + 2, 2), largest_mss));
        }
    }
}

static PyObject *rewritten(PyObject *module, PyObject *arguments)
{
    int protocol, port_at, added_to_sum;
    u16 port, max_segment;
    u32 sent, echoed;
    PyObject *old;

    if (!PyArg_ParseTuple(arguments, "iSiHIIHi", &protocol, &old, &port_at, &port, &sent, &echoed,
                          &max_segment, &added_to_sum))
        return NULL;
    struct bytes segment = bytes_of(old);
    bool is_tcp = protocol == IPPROTO_TCP;
    size_t size = is_tcp && segment.size > OFFSET ? (segment.data[OFFSET] >> 4) * 4 : UDP_HEADER;

    if (size > segment.size || (is_tcp && size < TCP_HEADER) || port_at & ~2)
        return refuse("the segment is shorter than its header");
    PyObject *new = PyBytes_FromStringAndSize((char *)segment.data, segment.size);

    if (!new)
        return NULL;
    struct bytes header = {bytes_of(new).data, size};
    u8 *field = header.data + (is_tcp ? CHECK : UDP_CHECK);
    int64_t check = read_number(field, 2) + sum_of(header);

    write_number(header.data + port_at, 2, port);
    rewrite_options(header, sent, echoed, max_segment - TCP_HEADER);
    check = ((check - added_to_sum - sum_of(header)) % 0xffff + 0xffff) % 0xffff;
    if (is_tcp || read_number(field, 2))
        write_number(field, 2, check || is_tcp ? check : 0xffff);
    return new;
}
