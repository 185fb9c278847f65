/* Reading many datagrams in one system call, and handing back those that the fast path leaves. */
#pragma once
#include "common.h"
#include <netinet/udp.h>
#include <sys/socket.h>

enum { SLOTS = 64, MAX_COALESCED = 128, MAX_READS = 8, FULL_SIZE = 1200 };

/* In the middle of a burst, a short wait makes batches, as a NIC's delayed interrupt does. */
static const struct timespec GATHER = {.tv_nsec = 50000};

struct datagram {
    struct bytes gre;
    const union socket_address *source;
};

struct inbox {
    struct mmsghdr messages[SLOTS];
    int used; /* the messages that the kernel has written to */
    struct slot {
        union socket_address source;
        struct iovec vector;
        _Alignas(struct cmsghdr) u8 option[CMSG_SPACE(sizeof(int))];
        u8 data[MAX_SIZE];
    } slots[SLOTS];
    size_t punted_count;
    struct datagram punted[SLOTS * MAX_COALESCED];
};

/* Returns whether it has dealt with the datagram. */
typedef bool handler(void *context, struct datagram datagram);

/* Only the pages that datagrams reach become memory. */
static struct inbox *new_inbox(void)
{
    struct inbox *inbox = calloc(1, sizeof(*inbox));

    if (!inbox)
        return (void *)PyErr_NoMemory();
    inbox->used = SLOTS;
    return inbox;
}

static int fill(struct inbox *inbox, int fd)
{
    for (int at = 0; at < inbox->used; at++) {
        struct slot *slot = &inbox->slots[at];

        slot->vector = (struct iovec){slot->data, sizeof(slot->data)};
        inbox->messages[at].msg_hdr = (struct msghdr){.msg_name = &slot->source,
                                                      .msg_namelen = sizeof(slot->source),
                                                      .msg_iov = &slot->vector,
                                                      .msg_iovlen = 1,
                                                      .msg_control = slot->option,
                                                      .msg_controllen = sizeof(slot->option)};
    }
    int count = recvmmsg(fd, inbox->messages, SLOTS, MSG_DONTWAIT, NULL);

    return inbox->used = Py_MAX(count, 0);
}

/* A message from a raw socket has an IP header. One from UDP may be many coalesced datagrams. */
static void split(struct inbox *inbox, int at, bool is_raw, handler handle, void *context)
{
    const struct cmsghdr *option = CMSG_FIRSTHDR(&inbox->messages[at].msg_hdr);
    struct slot *slot = &inbox->slots[at];
    struct bytes rest = {slot->data, inbox->messages[at].msg_len};
    int stride = MAX_SIZE;

    if (is_raw)
        rest = after(rest, Py_MIN((rest.data[0] & 0x0f) * 4u, rest.size));
    if (option && option->cmsg_level == IPPROTO_UDP && option->cmsg_type == UDP_GRO)
        memcpy(&stride, CMSG_DATA(option), sizeof(stride));
    for (int count = 0; count < MAX_COALESCED && (rest.size || !count); count++) {
        struct datagram datagram = {{rest.data, Py_MIN(rest.size, (size_t)stride)}, &slot->source};

        if (!handle(context, datagram))
            inbox->punted[inbox->punted_count++] = datagram;
        rest = after(rest, datagram.gre.size);
    }
}

/* Stops after a read that leaves something for Python, whose bytes the next would overwrite. */
static void read_datagrams(struct inbox *inbox, int fd, bool is_raw, handler handle, void *context)
{
    inbox->punted_count = 0;
    for (int reads = 0; reads < MAX_READS && !inbox->punted_count; reads++) {
        int count = fill(inbox, fd);

        for (int at = 0; at < count; at++)
            split(inbox, at, is_raw, handle, context);
        if (count == SLOTS)
            continue;
        if (count < 2 || inbox->messages[count - 1].msg_len < FULL_SIZE || inbox->punted_count)
            break;
        nanosleep(&GATHER, NULL);
    }
}

/* Returns a list of each datagram with its source. */
static PyObject *punted_datagrams(const struct inbox *inbox)
{
    PyObject *list = PyList_New(0);

    for (size_t at = 0; list && at < inbox->punted_count; at++) {
        const struct datagram *it = &inbox->punted[at];
        const union socket_address *source = it->source;
        bool is_v6 = source->family == AF_INET6;
        char address[INET6_ADDRSTRLEN];

        if (is_v6)
            inet_ntop(AF_INET6, &source->v6.sin6_addr, address, sizeof(address));
        else
            inet_ntop(AF_INET, &source->v4.sin_addr, address, sizeof(address));
        append(&list, Py_BuildValue("y#(sH)", it->gre.data, it->gre.size, address,
                                    ntohs(is_v6 ? source->v6.sin6_port : source->v4.sin_port)));
    }
    return list;
}
