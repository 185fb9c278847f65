/* The way out: read the TUN device, find the flow, translate and segment, seal, and transmit. */
#pragma once
#include "flow.h"
#include "link.h"
#include "table.h"
#include <linux/virtio_net.h>

enum { VIRTIO_HEADER = sizeof(struct virtio_net_hdr), PACKETS_PER_TURN = 128 };

struct sender {
    Link *link;
    struct table *flows;
    struct batch batch;
    u8 read[VIRTIO_HEADER + IPV6_HEADER + MAX_SIZE];
};

static struct key outgoing_key(u8 protocol, const u8 *addresses, u8 address_size, const u8 *ports)
{
    struct key key = {{protocol, address_size}};

    memcpy(mempcpy(key.bytes + 2, ports, 4), addresses, 2 * address_size);
    return key;
}

/* Says whether the segment is whole, and neither opens nor closes its flow. */
static bool is_routine(u8 protocol, struct bytes segment)
{
    return header_size(protocol, segment) &&
           (protocol == IPPROTO_UDP || (segment.data[FLAGS] & (SYN | FIN | RST | ACK)) == ACK);
}

/* Finds no flow for a fragment, or for a packet with IP options or extension headers. */
static FlowEntry *find_flow(struct table *flows, struct bytes packet, struct bytes *segment)
{
    const u8 *ip = packet.data;

    if (packet.size >= IPV4_HEADER + 4 && ip[0] == IPV4_NO_OPTIONS &&
        read_number(ip + 2, 2) == packet.size &&
        !(read_number(ip + 6, 2) & (IPV4_MORE_FRAGMENTS | IPV4_OFFSET))) {
        *segment = after(packet, IPV4_HEADER);
        return table_get(flows, outgoing_key(ip[9], ip + 12, 4, segment->data));
    }
    if (packet.size >= IPV6_HEADER + 4 && ip[0] >> 4 == 6 &&
        read_number(ip + 4, 2) == packet.size - IPV6_HEADER) {
        *segment = after(packet, IPV6_HEADER);
        return table_get(flows, outgoing_key(ip[6], ip + 8, 16, segment->data));
    }
    return NULL;
}

static bool is_permitted(SessionKeys *session, struct now now)
{
    if (!session || !(now.monotonic < session->permit_until) ||
        session->full_packets >= session->permit_full_packets)
        return false;
    skip_nonces(session, now);
    return (u64)session->sent < REKEY_AFTER_PACKETS;
}

/* Returns how many packets it made, or 0 if the control plane must see the read. */
static int send_read(struct sender *sender, struct bytes read, struct now now)
{
    struct segmenter cut;
    struct bytes segment;
    int count = 0;

    if (read.size < VIRTIO_HEADER)
        return 0;
    FlowEntry *flow = find_flow(sender->flows, after(read, VIRTIO_HEADER), &segment);

    if (!flow || !is_routine(flow->protocol, segment) || !is_permitted(flow->session, now))
        return 0;
    size_t room = Py_MAX(flow->session->permit_size, MIN_PATH_PACKET) - DATA_OVERHEAD;

    if ((flow->protocol == IPPROTO_UDP && FRAME_HEADER + segment.size > room) ||
        !begin_frames(flow, segment, read.data[0] & VIRTIO_NET_HDR_F_NEEDS_CSUM, room, &cut))
        return 0;
    flow->last_active = now.monotonic;
    if (sender->batch.backs_off != (flow->protocol == IPPROTO_TCP))
        flush(&sender->batch); /* an early drop meant for TCP must not hit UDP */
    sender->batch.backs_off = flow->protocol == IPPROTO_TCP;
    do {
        size_t size = next_frame_size(&cut);
        u8 *packet = add_to_batch(&sender->batch, sender->link, padded_size(size));

        write_frame(&cut, packet + FRAMES_AT);
        seal(flow->session, packet, size, now.unix_time);
        count++;
    } while (cut.data.size);
    return count;
}

/* Returns the size of a read that it leaves to the control plane, or 0, or a negative errno. */
static ssize_t send_from_tun(struct sender *sender, int tun, double monotonic)
{
    struct now now = {monotonic, monotonic + sender->link->clock_offset};
    ssize_t punted = 0;

    sender->batch.monotonic = monotonic;
    for (int sent = 0, more; sent < PACKETS_PER_TURN; sent += more) {
        ssize_t size = read(tun, sender->read, sizeof(sender->read));

        if (size < 0) {
            punted = errno == EAGAIN || errno == EINTR ? 0 : -errno;
            break;
        }
        if (!(more = send_read(sender, (struct bytes){sender->read, size}, now))) {
            punted = size;
            break;
        }
    }
    flush(&sender->batch);
    return punted;
}
