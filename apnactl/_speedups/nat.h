/* The C version of dataplane/nat.py. */
#pragma once
#include "gso.h"

enum { UDP_HEADER = 8, UDP_CHECK = 6 };
enum { OPTION_END, OPTION_NOP, OPTION_MSS, OPTION_WINDOW_SCALE, OPTION_SACK_PERMITTED };
enum { OPTION_SACK = 5, OPTION_TIMESTAMPS = 8 };

static void add_to(u8 *at, u32 amount)
{
    write_number(at, 4, read_number(at, 4) + amount);
}

static bool is_allowed(u8 kind, size_t size)
{
    switch (kind) {
    case OPTION_MSS:
        return size == 4;
    case OPTION_WINDOW_SCALE:
        return size == 3;
    case OPTION_SACK_PERMITTED:
        return size == 2;
    case OPTION_SACK:
        return size == 10 || size == 18 || size == 26 || size == 34;
    case OPTION_TIMESTAMPS:
        return size == 10;
    default:
        return false;
    }
}

static void rewrite_options(struct bytes header, u32 sent, u32 echoed, u16 largest_mss)
{
    for (size_t at = TCP_HEADER, size; at < header.size; at += size) {
        u8 *option = header.data + at;
        size_t left = header.size - at;

        size = left > 1 ? option[1] : 0;
        if (*option == OPTION_NOP) {
            size = 1;
        } else if (*option == OPTION_END) {
            memset(option, 0, left);
            return;
        } else if (size < 2 || size > left) { /* nothing tells where the next option begins */
            memset(option, OPTION_NOP, left);
            return;
        } else if (!is_allowed(*option, size)) {
            memset(option, OPTION_NOP, size);
        } else if (*option == OPTION_TIMESTAMPS) {
            add_to(option + 2, sent);
            add_to(option + 6, header.data[FLAGS] & ACK ? echoed : 0);
        } else if (*option == OPTION_MSS) {
            write_number(option + 2, 2, Py_MIN(read_number(option + 2, 2), largest_mss));
        }
    }
}

struct changes {
    int port_at;
    u16 port;
    u32 added_to_sent, added_to_echoed;
    u16 max_segment;
    int added_to_sum;
};

/* Returns the header's size, or 0 if the segment is shorter than its header. */
static size_t size_of_header(int protocol, struct bytes segment)
{
    if (protocol != IPPROTO_TCP)
        return segment.size < UDP_HEADER ? 0 : UDP_HEADER;
    size_t size = segment.size > OFFSET ? (segment.data[OFFSET] >> 4) * 4 : 0;

    return size < TCP_HEADER || size > segment.size ? 0 : size;
}

static void rewrite(int protocol, struct bytes segment, struct changes changes)
{
    bool is_tcp = protocol == IPPROTO_TCP;
    struct bytes header = {segment.data, size_of_header(protocol, segment)};
    u8 *field = header.data + (is_tcp ? CHECK : UDP_CHECK);
    int64_t check = read_number(field, 2) + sum_of(header);

    write_number(header.data + changes.port_at, 2, changes.port);
    rewrite_options(header, changes.added_to_sent, changes.added_to_echoed,
                    changes.max_segment - TCP_HEADER);
    check = ((check - changes.added_to_sum - sum_of(header)) % 0xffff + 0xffff) % 0xffff;
    if (is_tcp || read_number(field, 2))
        write_number(field, 2, check || is_tcp ? check : 0xffff);
}

static PyObject *rewritten(PyObject *module, PyObject *arguments)
{
    struct changes changes;
    PyObject *old;
    int protocol;

    if (!PyArg_ParseTuple(arguments, "iSiHIIHi", &protocol, &old, &changes.port_at, &changes.port,
                          &changes.added_to_sent, &changes.added_to_echoed, &changes.max_segment,
                          &changes.added_to_sum))
        return NULL;
    if (!size_of_header(protocol, bytes_of(old)) || changes.port_at & ~2)
        return refuse("the segment is shorter than its header");
    PyObject *new = PyBytes_FromStringAndSize((char *)bytes_of(old).data, bytes_of(old).size);

    if (new)
        rewrite(protocol, bytes_of(new), changes);
    return new;
}
