/* The way in: check the hop tag, find the session, decrypt, find the flow, coalesce, and write. */
#pragma once
#include "inbox.h"
#include "send.h"

/* Consecutive segments of one flow, which the kernel gets as one. */
struct coalesced {
    FlowEntry *flow;
    u8 header[MAX_TCP_HEADER]; /* of the first segment, as it was on the wire */
    size_t header_size, piece, size;
    u8 buffer[HEADROOM + MAX_SIZE];
};

struct receiver {
    Link *link;
    struct table *sessions, *flows;
    int tun, delivered;
    size_t unwritten;
    u16 mtu;
    double monotonic;
    struct coalesced pending;
    u8 text[MAX_SIZE];
};

static struct key session_key(const u8 *packet)
{
    struct key key = {0};

    memcpy(mempcpy(key.bytes, packet + AT(src_aid), ADDRESSING), packet + APNA_HEADER, 4);
    return key;
}

static struct key incoming_key(u64 connection_id, u8 protocol, const u8 *ports)
{
    struct key key = {{protocol}};

    memcpy(mempcpy(key.bytes + 1, ports, 4), &connection_id, sizeof(connection_id));
    return key;
}

static void write_to_tun(struct receiver *receiver)
{
    struct coalesced *pending = &receiver->pending;
    struct virtio_net_hdr virtio = {0};
    FlowEntry *flow = pending->flow;
    u16 gso_size;

    if (!flow)
        return;
    struct bytes packet = build_packet(flow, (struct bytes){pending->header, pending->header_size},
                                       (struct bytes){pending->buffer + HEADROOM, pending->size},
                                       pending->piece, &gso_size);

    if (gso_size)
        virtio = (struct virtio_net_hdr){
            .flags = VIRTIO_NET_HDR_F_NEEDS_CSUM,
            .gso_type =
                flow->address_size == 4 ? VIRTIO_NET_HDR_GSO_TCPV4 : VIRTIO_NET_HDR_GSO_TCPV6,
            .hdr_len = packet.size - pending->size,
            .gso_size = gso_size,
            .csum_start = ip_header_size(flow),
            .csum_offset = CHECK,
        };
    memcpy(packet.data - VIRTIO_HEADER, &virtio, VIRTIO_HEADER);
    if (write(receiver->tun, packet.data - VIRTIO_HEADER, VIRTIO_HEADER + packet.size) < 0)
        receiver->unwritten++; /* as while the device is down */
    pending->flow = NULL;
}

static bool continues(const struct coalesced *pending, const FlowEntry *flow, struct bytes header,
                      size_t size)
{
    const u8 *first = pending->header, *next = header.data;

    return flow == pending->flow && flow->protocol == IPPROTO_TCP && size &&
           size <= pending->piece && pending->size % pending->piece == 0 &&
           pending->size + size <= MAX_PAYLOAD - MAX_TCP_HEADER && first[FLAGS] == ACK &&
           (next[FLAGS] & ~PSH) == ACK &&
           (u32)(read_number(first + SEQUENCE, 4) + pending->size) ==
               read_number(next + SEQUENCE, 4) &&
           !memcmp(first + ACKNOWLEDGED, next + ACKNOWLEDGED, FLAGS - ACKNOWLEDGED) &&
           !memcmp(first + WINDOW, next + WINDOW, 2) &&
           !memcmp(first + TCP_HEADER, next + TCP_HEADER, header.size - TCP_HEADER);
}

static void coalesce(struct receiver *receiver, FlowEntry *flow, struct bytes header,
                     struct bytes data)
{
    struct coalesced *pending = &receiver->pending;

    if (continues(pending, flow, header, data.size)) {
        pending->header[FLAGS] = header.data[FLAGS];
    } else {
        write_to_tun(receiver);
        pending->flow = flow;
        memcpy(pending->header, header.data, pending->header_size = header.size);
        pending->piece = data.size;
        pending->size = 0;
    }
    memcpy(pending->buffer + HEADROOM + pending->size, data.data, data.size);
    pending->size += data.size;
}

/* Returns the flow of a packet that holds one IP frame and nothing else but padding. */
static FlowEntry *find_flow_of_frame(struct receiver *receiver, const SessionKeys *session,
                                     struct bytes text, struct bytes *segment)
{
    if (text.size < FRAME_HEADER + 4 || text.data[0] != FRAME_IP)
        return NULL;
    size_t end = FRAME_HEADER + read_number(text.data + 2, 2);

    if (end > text.size || (end < text.size && text.data[end]))
        return NULL;
    *segment = (struct bytes){text.data + FRAME_HEADER, end - FRAME_HEADER};
    return table_get(receiver->flows,
                     incoming_key(session->connection_id, text.data[1], segment->data));
}

static bool can_deliver(const struct receiver *receiver, const FlowEntry *flow,
                        struct bytes segment)
{
    return is_routine(flow->protocol, segment) && flow->packet_credit >= 1 &&
           flow->byte_credit >= segment.size &&
           (flow->protocol == IPPROTO_TCP || ip_header_size(flow) + segment.size <= receiver->mtu);
}

/* What it declines is unchanged, and so is the replay window. */
static bool receive_datagram(void *context, struct datagram datagram)
{
    struct bytes packet = data_packet_in(datagram.gre), segment;
    struct receiver *receiver = context;
    double now = receiver->monotonic;
    u8 associated[ASSOCIATED];

    if (!packet.size || !came_by(receiver->link, packet.data, now))
        return false;
    SessionKeys *session = table_get(receiver->sessions, session_key(packet.data));
    struct bytes text = {receiver->text, packet.size - DATA_OVERHEAD};
    s64 n = read_number(packet.data + APNA_HEADER + 4, 4);

    if (!session || n >= REKEY_AFTER_PACKETS ||
        !peek(session, n, associated_data(packet.data, associated), after(packet, FRAMES_AT),
              text.data, now))
        return false;
    FlowEntry *flow = find_flow_of_frame(receiver, session, text, &segment);
    size_t header =
        flow && can_deliver(receiver, flow, segment) ? check_incoming(flow, segment) : 0;

    if (!header)
        return false;
    mark_received(session, n, now);
    flow->last_active = now;
    flow->packet_credit -= 1;
    flow->byte_credit -= segment.size;
    receiver->delivered++;
    coalesce(receiver, flow, (struct bytes){segment.data, header}, after(segment, header));
    return true;
}
