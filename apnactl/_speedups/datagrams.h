/* The C version of linux/datagrams.py, since Python has no sendmmsg and no recvmmsg. */
#pragma once
#include "common.h"
#include <netinet/udp.h>
#include <sys/socket.h>

enum { BATCH = 64 };

/* One for the process, since the interpreter's lock is held throughout. */
static struct slot {
    struct sockaddr_in source;
    struct iovec vector;
    _Alignas(struct cmsghdr) u8 options[CMSG_SPACE(sizeof(int))];
    u8 data[0xffff];
} slots[BATCH];

static PyObject *send_batch(PyObject *module, PyObject *arguments)
{
    struct sockaddr_in to = {AF_INET};
    struct mmsghdr messages[BATCH];
    struct iovec vectors[BATCH][2];
    PyObject *prefix, *bodies;
    const char *address;
    int fd;

    if (!PyArg_ParseTuple(arguments, "iSO&(sH)", &fd, &prefix, list_of_bytes, &bodies, &address,
                          &to.sin_port))
        return NULL;
    if (inet_pton(AF_INET, address, &to.sin_addr) != 1)
        return refuse("the address is not IPv4");
    to.sin_port = htons(to.sin_port);
    for (Py_ssize_t start = 0, sent; start < PyList_GET_SIZE(bodies); start += sent) {
        int count = Py_MIN(BATCH, PyList_GET_SIZE(bodies) - start);

        for (int at = 0; at < count; at++) {
            struct bytes body = item(bodies, start + at);

            vectors[at][0] = (struct iovec){bytes_of(prefix).data, bytes_of(prefix).size};
            vectors[at][1] = (struct iovec){body.data, body.size};
            messages[at].msg_hdr = (struct msghdr){.msg_name = &to,
                                                   .msg_namelen = sizeof(to),
                                                   .msg_iov = vectors[at],
                                                   .msg_iovlen = 2};
        }
        if ((sent = sendmmsg(fd, messages, count, MSG_DONTWAIT)) < 0)
            return PyErr_SetFromErrno(PyExc_OSError);
    }
    Py_RETURN_NONE;
}

static PyObject *append_sender(PyObject *batch, const struct sockaddr_in *source)
{
    char address[INET_ADDRSTRLEN];

    inet_ntop(AF_INET, &source->sin_addr, address, sizeof(address));
    PyObject *entry = append(batch, Py_BuildValue("(si)[]", address, ntohs(source->sin_port)));

    return entry ? PyTuple_GET_ITEM(entry, 1) : NULL;
}

static bool append_datagrams(PyObject *datagrams, struct mmsghdr *message, bool is_raw)
{
    const struct cmsghdr *option = CMSG_FIRSTHDR(&message->msg_hdr);
    const char *data = message->msg_hdr.msg_iov->iov_base;
    int end = message->msg_len, size = end, at = is_raw ? Py_MIN((*data & 0x0f) * 4, end) : 0;

    if (option && option->cmsg_level == IPPROTO_UDP && option->cmsg_type == UDP_GRO)
        memcpy(&size, CMSG_DATA(option), sizeof(size));
    do {
        if (!append(datagrams, PyBytes_FromStringAndSize(data + at, Py_MIN(size, end - at))))
            return false;
    } while ((at += size) < end);
    return true;
}

static PyObject *receive_batch(PyObject *module, PyObject *arguments)
{
    static struct mmsghdr messages[BATCH];
    static int used = BATCH; /* those that the kernel has written to */
    PyObject *datagrams = NULL;
    int fd, is_raw;

    if (!PyArg_ParseTuple(arguments, "ip", &fd, &is_raw))
        return NULL;
    for (int at = 0; at < used; at++) {
        struct slot *slot = &slots[at];

        slot->vector = (struct iovec){slot->data, sizeof(slot->data)};
        messages[at].msg_hdr = (struct msghdr){
            .msg_name = &slot->source,
            .msg_namelen = sizeof(slot->source),
            .msg_iov = &slot->vector,
            .msg_iovlen = 1,
            .msg_control = slot->options,
            .msg_controllen = sizeof(slot->options),
        };
    }
    if ((used = recvmmsg(fd, messages, BATCH, MSG_DONTWAIT, NULL)) < 0)
        return PyErr_SetFromErrno(PyExc_OSError);
    PyObject *batch = PyList_New(0);

    for (int at = 0; at < used; at++) {
        if (!at || memcmp(&slots[at].source, &slots[at - 1].source, sizeof(slots->source)))
            datagrams = append_sender(batch, &slots[at].source);
        if (!datagrams || !append_datagrams(datagrams, &messages[at], is_raw))
            break;
    }
    return unless_failed(batch);
}
