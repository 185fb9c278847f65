/* The C version of wire/gso.py, and of the checksum that it uses. */
#pragma once
#include "common.h"

enum { FRAME_HEADER = 4, FRAME_IP = 1, TCP_HEADER = 20, MAX_TCP_HEADER = 60, MAX_GRO_SIZE = 65515 };
enum { SEQUENCE = 4, ACKNOWLEDGED = 8, OFFSET = 12, FLAGS = 13, WINDOW = 14, CHECK = 16 };
enum { FIN = 0x01, PSH = 0x08, ACK = 0x10 };

static u16 sum_of(struct bytes bytes)
{
    u64 sum = 0;
    u32 word;
    size_t at = 0;

    for (; at + sizeof(word) <= bytes.size; at += sizeof(word)) {
        memcpy(&word, bytes.data + at, sizeof(word));
        sum += word;
    }
    word = 0;
    memcpy(&word, bytes.data + at, bytes.size - at);
    return ntohs((sum + word) % 0xffff); /* the sum of swapped words is the swapped sum */
}

static PyObject *word_sum(PyObject *module, PyObject *data)
{
    Py_buffer view;

    if (PyObject_GetBuffer(data, &view, PyBUF_SIMPLE))
        return NULL;
    u16 sum = sum_of((struct bytes){view.buf, view.len});

    PyBuffer_Release(&view);
    return PyLong_FromLong(sum);
}

static u16 checksum_of(struct bytes segment)
{
    return (0xffff - (sum_of(segment) + IPPROTO_TCP + segment.size) % 0xffff) % 0xffff;
}

/* Returns the TCP header's size, or 0 unless the header is whole and data follows it. */
static size_t header_size(struct bytes segment)
{
    size_t size = segment.size > TCP_HEADER ? (segment.data[OFFSET] >> 4) * 4 : 0;

    return size >= TCP_HEADER && size < segment.size ? size : 0;
}

static PyObject *split(PyObject *module, PyObject *arguments)
{
    PyObject *whole;
    Py_ssize_t gso_size;

    if (!PyArg_ParseTuple(arguments, "Sn", &whole, &gso_size))
        return NULL;
    struct bytes segment = bytes_of(whole);
    size_t header = header_size(segment);

    if (!header || gso_size <= 0 || segment.size > 0xffff)
        return refuse("the segment cannot be split");
    u8 head[FRAME_HEADER + MAX_TCP_HEADER] = {FRAME_IP, IPPROTO_TCP};
    PyObject *frames = PyList_New(0);

    memcpy(head + FRAME_HEADER, segment.data, header);
    for (size_t at = header; at < segment.size; at += gso_size) {
        struct bytes data = {segment.data + at, Py_MIN((size_t)gso_size, segment.size - at)};
        u8 *frame = append_concat(frames, (struct bytes){head, FRAME_HEADER + header}, data);

        if (!frame)
            break;
        struct bytes part = {frame + FRAME_HEADER, header + data.size};

        write_number(frame + 2, 2, part.size);
        write_number(part.data + SEQUENCE, 4, read_number(part.data + SEQUENCE, 4) + at - header);
        if (at + data.size < segment.size)
            part.data[FLAGS] &= ~(FIN | PSH);
        write_number(part.data + CHECK, 2, 0);
        write_number(part.data + CHECK, 2, checksum_of(part));
    }
    return unless_failed(frames);
}

static struct bytes segment_in(struct bytes frame)
{
    return after(frame, FRAME_HEADER);
}

static bool is_plain_data(struct bytes frames)
{
    if (frames.size < FRAME_HEADER || frames.data[0] != FRAME_IP || frames.data[1] != IPPROTO_TCP)
        return false;
    struct bytes segment = segment_in(frames);

    return read_number(frames.data + 2, 2) == segment.size && header_size(segment) &&
           (segment.data[FLAGS] & ~PSH) == ACK && !checksum_of(segment);
}

static bool continues(struct bytes last, struct bytes next)
{
    size_t header = header_size(last);
    u32 sequence = read_number(last.data + SEQUENCE, 4) + last.size - header;

    return !(last.data[FLAGS] & PSH) && next.size <= last.size &&
           read_number(next.data + SEQUENCE, 4) == sequence && agree(last, next, 0, SEQUENCE) &&
           agree(last, next, ACKNOWLEDGED, FLAGS) && agree(last, next, WINDOW, CHECK) &&
           agree(last, next, CHECK + 2, header);
}

/* Finds the end of the segments that can merge with that at `start`, and their merged `size`. */
static Py_ssize_t end_of_gro_group(PyObject *packets, Py_ssize_t start, size_t *size)
{
    Py_ssize_t end = start + 1;

    if (!is_plain_data(item(packets, start)))
        return end;
    struct bytes first = segment_in(item(packets, start)), last = first;

    for (*size = first.size; end < PyList_GET_SIZE(packets); end++) {
        if (last.size != first.size || !is_plain_data(item(packets, end)))
            break;
        struct bytes next = segment_in(item(packets, end));
        size_t larger = *size + next.size - header_size(first);

        if (!continues(last, next) || larger > MAX_GRO_SIZE)
            break;
        *size = larger;
        last = next;
    }
    return end;
}

static PyObject *merged(PyObject *packets, Py_ssize_t start, Py_ssize_t end, size_t size)
{
    PyObject *result = PyBytes_FromStringAndSize(NULL, FRAME_HEADER + size);

    if (!result)
        return NULL;
    struct bytes first = item(packets, start);
    size_t head = FRAME_HEADER + header_size(segment_in(first));
    u8 *frame = bytes_of(result).data, *cursor = mempcpy(frame, first.data, head);

    for (Py_ssize_t at = start; at < end; at++)
        cursor = mempcpy(cursor, item(packets, at).data + head, item(packets, at).size - head);
    write_number(frame + 2, 2, size);
    frame[FRAME_HEADER + FLAGS] = segment_in(item(packets, end - 1)).data[FLAGS];
    return Py_BuildValue("Nn", result, first.size - head);
}

static PyObject *coalesce(PyObject *module, PyObject *arguments)
{
    PyObject *packets;

    if (!PyArg_ParseTuple(arguments, "O&", list_of_bytes, &packets))
        return NULL;
    PyObject *result = PyList_New(0);

    for (Py_ssize_t start = 0, end; start < PyList_GET_SIZE(packets); start = end) {
        size_t size = 0;

        end = end_of_gro_group(packets, start, &size);
        if (!append(result, end - start > 1
                                ? merged(packets, start, end, size)
                                : Py_BuildValue("Oi", PyList_GET_ITEM(packets, start), 0)))
            break;
    }
    return unless_failed(result);
}
