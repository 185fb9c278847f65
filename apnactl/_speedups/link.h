/* `Link` of dataplane/link.py, and the batches in which packets leave by it. */
#pragma once
#include "codel.h"
#include "session.h"
#include <netinet/udp.h>
#include <sys/socket.h>

enum { GRE_HEADER = 4, MAX_BATCH = 64, MAX_UDP_DATA = MAX_SIZE - 28, CLOCK_STEP = 30 };

static const u8 gre_header[GRE_HEADER] = {0, 0, ETHERTYPE_APNA >> 8, ETHERTYPE_APNA & 0xff};

typedef struct {
    PyObject ob_base;
    int fd, can_segment, error;
    bool is_connected, controls_queue;
    union socket_address peer;
    struct siphash_key hop_tag_key;
    struct queue_control queue;
    double clock_offset;
    s64 sent, unsent, congested;
} Link;

/* GRE datagrams for one link, back to back. All but the last have the size `stride`. */
struct batch {
    Link *link;
    double monotonic;
    bool backs_off; /* whether its sender slows down after a loss */
    size_t count, stride, used;
    u8 data[GRE_HEADER + MAX_SIZE + SLACK];
};

/* Has the kernel cut one UDP message into the datagrams. */
static bool send_segmented(const Link *link, struct bytes datagrams, u16 stride)
{
    _Alignas(struct cmsghdr) u8 option[CMSG_SPACE(sizeof(stride))] = {0};
    struct iovec vector = {datagrams.data, datagrams.size};
    struct msghdr message = {.msg_name = (void *)&link->peer,
                             .msg_namelen = sizeof(link->peer),
                             .msg_iov = &vector,
                             .msg_iovlen = 1,
                             .msg_control = option,
                             .msg_controllen = sizeof(option)};

    *(struct cmsghdr *)option = (struct cmsghdr){
        .cmsg_len = CMSG_LEN(sizeof(stride)), .cmsg_level = IPPROTO_UDP, .cmsg_type = UDP_SEGMENT};
    memcpy(CMSG_DATA((struct cmsghdr *)option), &stride, sizeof(stride));
    return sendmsg(link->fd, &message, MSG_DONTWAIT) >= 0;
}

/* Returns how many were sent. After a failure it gives up, and errno has the cause. */
static size_t send_each(const Link *link, struct bytes datagrams, size_t stride, size_t count)
{
    struct mmsghdr messages[MAX_BATCH];
    struct iovec vectors[MAX_BATCH];
    size_t sent = 0;

    for (size_t at = 0; at < count; at++) {
        struct bytes rest = after(datagrams, at * stride);

        vectors[at] = (struct iovec){rest.data, Py_MIN(rest.size, stride)};
        messages[at].msg_hdr = (struct msghdr){.msg_name = (void *)&link->peer,
                                               .msg_namelen = sizeof(link->peer),
                                               .msg_iov = &vectors[at],
                                               .msg_iovlen = 1};
    }
    for (int more; sent < count; sent += more)
        if ((more = sendmmsg(link->fd, messages + sent, count - sent, MSG_DONTWAIT)) <= 0)
            break;
    return sent;
}

static void send_datagrams(Link *link, struct bytes datagrams, size_t stride, size_t count)
{
    /* Some devices cannot segment, and a path that is too narrow still takes the last one. */
    bool is_sent = count > 1 && link->can_segment && send_segmented(link, datagrams, stride);
    size_t sent = is_sent ? count : send_each(link, datagrams, stride, count);
    bool last_is_sent = sent == count;

    if (sent + 1 < count && datagrams.size < count * stride) {
        last_is_sent = send_each(link, after(datagrams, (count - 1) * stride), stride, 1);
        sent += last_is_sent;
    }
    link->error = last_is_sent ? 0 : errno;
    link->sent += sent;
    link->unsent += count - sent;
}

static void flush(struct batch *batch)
{
    struct bytes datagrams = {batch->data, batch->used};
    size_t count = batch->count, dropped = 0;
    Link *link = batch->link;
    int queued = 0;

    batch->count = batch->used = 0;
    if (!count)
        return;
    if (!link->is_connected) {
        link->unsent += count;
        return;
    }
    if (link->controls_queue && batch->stride > BULK_SIZE) {
        size_t bulk = count - (datagrams.size - (count - 1) * batch->stride <= BULK_SIZE);

        queued = queued_bytes(link->fd);
        dropped = packets_to_drop(&link->queue, queued, bulk, batch->backs_off, batch->monotonic);
        link->congested += dropped;
        link->queue.left = 0;
    }
    if (dropped < count)
        send_datagrams(link, after(datagrams, dropped * batch->stride), batch->stride,
                       count - dropped);
    if (queued > SHORT_QUEUE) {
        link->queue.left = queued_bytes(link->fd);
        link->queue.left_at = batch->monotonic;
    }
}

/* Returns where to write a packet of this size, which has slack after it. */
static u8 *add_to_batch(struct batch *batch, Link *link, size_t size)
{
    size += GRE_HEADER;
    if (link != batch->link || size > batch->stride ||
        batch->used != batch->count * batch->stride || batch->count == MAX_BATCH ||
        batch->used + size > MAX_UDP_DATA)
        flush(batch);
    if (!batch->count++) {
        batch->link = link;
        batch->stride = size;
    }
    batch->used += size;
    return mempcpy(batch->data + batch->used - size, gre_header, GRE_HEADER);
}

/* Returns the DATA packet in a GRE datagram, or an empty one for anything else. */
static struct bytes data_packet_in(struct bytes datagram)
{
    const u8 *packet = datagram.data + GRE_HEADER;

    if (datagram.size < GRE_HEADER + DATA_OVERHEAD ||
        memcmp(datagram.data, gre_header, GRE_HEADER) ||
        read_number(packet, 6) !=
            ((u64)APNA_VERSION << 40 | (u64)DATA << 32 | (datagram.size - GRE_HEADER) << 16))
        return (struct bytes){0};
    return after(datagram, GRE_HEADER);
}

static bool time_is_within(const u8 *packet, double unix_time, s64 seconds)
{
    return llabs(seconds_until(read_number(packet + AT(time), 4), wire_time(unix_time))) <= seconds;
}

static bool came_by(const Link *link, const u8 *packet, double monotonic)
{
    return link->is_connected && hop_tag_is_valid(&link->hop_tag_key, packet) &&
           time_is_within(packet, monotonic + link->clock_offset, CLOCK_STEP);
}

static int link_init(Link *self, PyObject *arguments)
{
    int controls_queue;

    if (!PyArg_ParseTuple(arguments, "p", &controls_queue))
        return -1;
    self->controls_queue = controls_queue;
    return 0;
}

static bool parse_address(union socket_address *to, const char *address, u16 port)
{
    if (strchr(address, ':')) {
        to->v6 = (struct sockaddr_in6){.sin6_family = AF_INET6, .sin6_port = htons(port)};
        return inet_pton(AF_INET6, address, &to->v6.sin6_addr) == 1;
    }
    to->v4 = (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(port)};
    return inet_pton(AF_INET, address, &to->v4.sin_addr) == 1;
}

static PyObject *link_connect(Link *self, PyObject *arguments)
{
    struct bytes hop_tag_key;
    const char *address;
    u16 port;

    self->is_connected = false;
    if (!PyArg_ParseTuple(arguments, "i(sH)O&", &self->fd, &address, &port, as_bytes,
                          &hop_tag_key) ||
        !copy_exactly(&self->hop_tag_key, sizeof(self->hop_tag_key), hop_tag_key) ||
        !require(parse_address(&self->peer, address, port), "the address is not IPv4 or IPv6"))
        return NULL;
    self->can_segment = port;
    self->is_connected = true;
    Py_RETURN_NONE;
}

static PyObject *link_disconnect(Link *self, PyObject *arguments)
{
    self->is_connected = false;
    Py_RETURN_NONE;
}

static PyObject *link_send(Link *self, PyObject *arguments)
{
    struct batch batch;
    PyObject *packets;
    int backs_off;

    batch.link = NULL;
    batch.count = batch.stride = batch.used = 0;
    if (!PyArg_ParseTuple(arguments, "O&pd", as_list, &packets, &backs_off, &batch.monotonic))
        return NULL;
    batch.backs_off = backs_off;
    for (Py_ssize_t at = 0; at < PyList_GET_SIZE(packets); at++) {
        struct bytes packet = item(packets, at);

        memcpy(add_to_batch(&batch, self, packet.size), packet.data, packet.size);
    }
    flush(&batch);
    Py_RETURN_NONE;
}

static PyObject *link_take_counts(Link *self, PyObject *arguments)
{
    PyObject *counts = Py_BuildValue("LLL", self->sent, self->unsent, self->congested);

    self->sent = self->unsent = self->congested = 0;
    return counts;
}

static PyMethodDef link_methods[] = {
    METHOD(link, connect),
    METHOD(link, disconnect),
    METHOD(link, send),
    METHOD(link, take_counts),
    {0},
};

CLASS(Link, link_init, .tp_methods = link_methods,
      .tp_members = (PyMemberDef[]){
          MEMBER(Link, clock_offset, T_DOUBLE),
          MEMBER(Link, error, T_INT),
          {0},
      });
