/* `FlowEntry` of dataplane/flow_entry.py. */
#pragma once
#include "checksum.h"
#include "session.h"
#include "tcp.h"

enum { FRAME_HEADER = 4, FRAME_IP = 1, IPV4_HEADER = 20, IPV6_HEADER = 40, HOP_LIMIT = 64 };
enum { MAX_PAYLOAD = MAX_SIZE - IPV4_HEADER, MIN_ROOM = MIN_PATH_PACKET - DATA_OVERHEAD };

/* Room before a segment's data for all that may stand there: virtio's, IP's and TCP's headers. */
enum { HEADROOM = 128 };

typedef struct {
    PyObject ob_base;
    u8 protocol, address_size, addresses[32]; /* the program's, then the peer's */
    u16 port, wire_port, peer_port, ip_id;
    u32 address_sum;
    u64 connection_id;
    struct normaliser tcp;
    SessionKeys *session;
    double last_active, packet_credit, byte_credit;
    u8 last_sent[MAX_TCP_HEADER], last_sent_size;
} FlowEntry;

/* A segment on its way out, from which frames are cut one by one. */
struct segmenter {
    u8 protocol, header[MAX_TCP_HEADER];
    size_t header_size, piece;
    struct bytes data; /* what is left */
};

/* `room` is what a packet has for frames. It returns false for a damaged segment. */
static bool begin_frames(FlowEntry *flow, struct bytes segment, bool is_offloaded, size_t room,
                         struct segmenter *cut)
{
    struct bytes given = {segment.data, header_size(flow->protocol, segment)};

    if (!given.size ||
        !(is_offloaded || checksum_is_valid(segment, flow->protocol, flow->address_sum)))
        return false;
    flow->last_sent_size = Py_MIN(segment.size, sizeof(flow->last_sent));
    memcpy(flow->last_sent, segment.data, flow->last_sent_size);
    cut->protocol = flow->protocol;
    cut->data = after(segment, given.size);
    if (flow->protocol == IPPROTO_UDP) {
        memcpy(cut->header, given.data, cut->header_size = UDP_HEADER);
        cut->piece = MAX_SIZE;
    } else {
        cut->header_size = tcp_outgoing(&flow->tcp, given, cut->header);
        cut->piece =
            Py_MIN(Py_MAX(room, MIN_ROOM) - FRAME_HEADER, (size_t)flow->tcp.peer.mss + TCP_HEADER) -
            cut->header_size;
        if (given.data[FLAGS] & SYN)
            cut->data.size = 0;
    }
    write_number(cut->header, 2, flow->wire_port);
    return true;
}

static size_t next_frame_size(const struct segmenter *cut)
{
    return FRAME_HEADER + cut->header_size + Py_MIN(cut->piece, cut->data.size);
}

/* Writes the next frame. The last one leaves no data. */
static void write_frame(struct segmenter *cut, u8 *frame)
{
    struct bytes segment = {frame + FRAME_HEADER, next_frame_size(cut) - FRAME_HEADER};
    size_t taken = segment.size - cut->header_size;

    write_number(frame, FRAME_HEADER, FRAME_IP << 24 | cut->protocol << 16 | segment.size);
    memcpy(mempcpy(segment.data, cut->header, cut->header_size), cut->data.data, taken);
    cut->data = after(cut->data, taken);
    if (cut->data.size) {
        segment.data[FLAGS] &= ~(FIN | PSH);
        add_to(cut->header + SEQUENCE, taken);
    }
    write_checksum(segment, cut->protocol, 0);
}

static size_t ip_header_size(const FlowEntry *flow)
{
    return flow->address_size == 4 ? IPV4_HEADER : IPV6_HEADER;
}

/* Writes the IP header before the segment, and returns the whole packet. */
static struct bytes add_ip_header(FlowEntry *flow, struct bytes segment)
{
    size_t size = ip_header_size(flow), half = flow->address_size;
    u8 *header = memset(segment.data - size, 0, size);

    memcpy(mempcpy(segment.data - 2 * half, flow->addresses + half, half), flow->addresses, half);
    if (size == IPV6_HEADER) {
        header[0] = 6 << 4;
        write_number(header + 4, 4, segment.size << 16 | flow->protocol << 8 | HOP_LIMIT);
    } else {
        write_number(header, 6, 0x4500ULL << 32 | (size + segment.size) << 16 | ++flow->ip_id);
        write_number(header + 8, 2, HOP_LIMIT << 8 | flow->protocol);
        write_number(header + 10, 2, (0xffff - sum_of((struct bytes){header, size})) % 0xffff);
    }
    return (struct bytes){header, size + segment.size};
}

/* Puts the program's headers into the headroom before `data`, which came in pieces of `piece`.
 * `*gso_size` becomes 0 unless the kernel must cut it. Only the checksum's start is then given. */
static struct bytes build_packet(FlowEntry *flow, struct bytes given, struct bytes data,
                                 size_t piece, u16 *gso_size)
{
    u8 header[MAX_TCP_HEADER];
    size_t size = UDP_HEADER;

    *gso_size = 0;
    if (flow->protocol == IPPROTO_TCP) {
        size = tcp_incoming(&flow->tcp, given, header);
        piece = Py_MIN(piece, flow->tcp.local.mss + TCP_HEADER - size);
        if (header[FLAGS] & SYN)
            data.size = 0;
        *gso_size = data.size > piece ? piece : 0;
    } else {
        memcpy(header, given.data, size);
    }
    struct bytes segment = {memcpy(data.data - size, header, size), size + data.size};

    write_number(segment.data + 2, 2, flow->port);
    if (*gso_size)
        write_number(segment.data + CHECK, 2,
                     (flow->address_sum + IPPROTO_TCP + segment.size) % 0xffff);
    else
        write_checksum(segment, flow->protocol, flow->address_sum);
    return add_ip_header(flow, segment);
}

/* Returns the size of the header of a segment from the wire, or 0 if the segment is damaged. */
static size_t check_incoming(const FlowEntry *flow, struct bytes segment)
{
    size_t size = header_size(flow->protocol, segment);

    /* Our header can be two bytes longer than the peer's, which need not align its SACK. */
    return size &&
                   segment.size - size <=
                       MAX_PAYLOAD - (size == UDP_HEADER ? size : MAX_TCP_HEADER) &&
                   checksum_is_valid(segment, flow->protocol, 0)
               ? size
               : 0;
}

static int flow_init(FlowEntry *self, PyObject *arguments)
{
    struct bytes addresses;
    u8 protocol;

    if (!PyArg_ParseTuple(arguments, "bO&(HHH)KI", &protocol, as_bytes, &addresses, &self->port,
                          &self->wire_port, &self->peer_port, &self->connection_id,
                          &self->tcp.sequence_offset) ||
        !require((protocol == IPPROTO_TCP || protocol == IPPROTO_UDP) &&
                     (addresses.size == 8 || addresses.size == 32),
                 "a flow is TCP or UDP between two addresses"))
        return -1;
    self->protocol = protocol;
    self->address_size = addresses.size / 2;
    self->address_sum = sum_of(addresses);
    memcpy(self->addresses, addresses.data, addresses.size);
    self->tcp.local = self->tcp.peer = (struct offer){WIRE_MSS, NO_SCALE, false};
    self->tcp.window_cap = FIRST_FLIGHT;
    self->last_active = -INFINITY;
    self->packet_credit = self->byte_credit = INFINITY;
    return 0;
}

static void flow_free(FlowEntry *self)
{
    Py_XDECREF(self->session);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *flow_to_frames(FlowEntry *self, PyObject *arguments)
{
    struct segmenter cut;
    struct bytes segment;
    int is_offloaded;
    u16 room;

    if (!PyArg_ParseTuple(arguments, "O&pH", as_bytes, &segment, &is_offloaded, &room) ||
        !require(self->protocol, "the flow has no protocol"))
        return NULL;
    PyObject *frames = PyList_New(0);

    if (!begin_frames(self, segment, is_offloaded, room, &cut))
        return frames;
    do {
        PyObject *frame = new_bytes(NULL, next_frame_size(&cut));

        if (frame)
            write_frame(&cut, bytes_of(frame).data);
        append(&frames, frame);
    } while (frames && cut.data.size);
    return frames;
}

static PyObject *flow_to_packet(FlowEntry *self, PyObject *arguments)
{
    u8 buffer[HEADROOM + MAX_SIZE];
    struct bytes segment;
    u16 gso_size;

    if (!PyArg_ParseTuple(arguments, "O&", as_bytes, &segment) ||
        !require(self->protocol, "the flow has no protocol"))
        return NULL;
    struct bytes given = {segment.data, check_incoming(self, segment)};
    struct bytes data = after(segment, given.size);

    if (!given.size)
        Py_RETURN_NONE;
    data.data = memcpy(buffer + HEADROOM, data.data, data.size);
    struct bytes packet = build_packet(self, given, data, data.size, &gso_size);

    return Py_BuildValue("y#H", packet.data, packet.size, gso_size);
}

static PyObject *flow_use_session(FlowEntry *self, PyObject *arguments)
{
    SessionKeys *session;

    if (!PyArg_ParseTuple(arguments, "O&", as_session, &session))
        return NULL;
    HOLD(self->session, session);
    Py_RETURN_NONE;
}

static PyObject *flow_last_sent(FlowEntry *self, void *unused)
{
    return new_bytes(self->last_sent, self->last_sent_size);
}

static PyMethodDef flow_methods[] = {
    METHOD(flow, to_frames),
    METHOD(flow, to_packet),
    METHOD(flow, use_session),
    {0},
};

static PyMemberDef flow_members[] = {
    {"sequence_offset", T_UINT, offsetof(FlowEntry, tcp.sequence_offset), READONLY},
    MEMBER(FlowEntry, last_active, T_DOUBLE),
    MEMBER(FlowEntry, packet_credit, T_DOUBLE),
    MEMBER(FlowEntry, byte_credit, T_DOUBLE),
    {0},
};

CLASS(FlowEntry, flow_init, .tp_dealloc = (destructor)flow_free, .tp_methods = flow_methods,
      .tp_members = flow_members,
      .tp_getset = (PyGetSetDef[]){{"last_sent", (getter)flow_last_sent}, {0}});
