/* `TcpNormaliser` of dataplane/tcp.py. */
#pragma once
#include "common.h"

enum { TCP_HEADER = 20, MAX_TCP_HEADER = 60, UDP_HEADER = 8 };
enum { SEQUENCE = 4, ACKNOWLEDGED = 8, OFFSET = 12, FLAGS = 13, WINDOW = 14, CHECK = 16 };
enum { FIN = 0x01, SYN = 0x02, RST = 0x04, PSH = 0x08, ACK = 0x10, CARRIED_FLAGS = 0x3f };
enum { END, NOP, MSS, WINDOW_SCALE, SACK_PERMITTED, SACK };
enum { WIRE_MSS = 1340, KERNEL_MSS = 1128, MIN_MSS = 536, WIRE_SCALE = 9, MAX_SCALE = 14 };
enum { FIRST_WINDOW = 32768, FIRST_FLIGHT = 10 * WIRE_MSS, MAX_WINDOW = 1 << 30, NO_SCALE = -1 };

/* What a SYN offers. */
struct offer {
    u16 mss;
    int8_t scale;
    bool permits_sack;
};

struct normaliser {
    u32 sequence_offset;
    struct offer local, peer;
    bool has_peers_offer, has_acknowledged;
    u32 acknowledged, window_cap;
};

/* Returns 0 unless the segment has a whole header. */
static size_t header_size(u8 protocol, struct bytes segment)
{
    if (protocol == IPPROTO_UDP)
        return segment.size >= UDP_HEADER ? UDP_HEADER : 0;
    size_t size = segment.size >= TCP_HEADER ? (segment.data[OFFSET] >> 4) * 4 : 0;

    return size >= TCP_HEADER && size <= segment.size ? size : 0;
}

/* Returns the blocks of the SACK option. */
static struct bytes read_options(struct bytes header, struct offer *offer)
{
    struct bytes rest = after(header, TCP_HEADER), blocks = {header.data, 0};

    *offer = (struct offer){MIN_MSS, NO_SCALE, false};
    for (size_t size; rest.size && rest.data[0] != END; rest = after(rest, size)) {
        u8 kind = rest.data[0];

        size = kind == NOP || rest.size < 2 ? 1 : rest.data[1];
        if (kind != NOP && (size < 2 || size > rest.size))
            break;
        if (kind == MSS && size == 4)
            offer->mss = Py_MAX(read_number(rest.data + 2, 2), MIN_MSS);
        else if (kind == WINDOW_SCALE && size == 3)
            offer->scale = Py_MIN(rest.data[2], MAX_SCALE);
        else if (kind == SACK_PERMITTED && size == 2)
            offer->permits_sack = true;
        else if (kind == SACK && size % 8 == 2)
            blocks = (struct bytes){rest.data + 2, size - 2};
    }
    return blocks;
}

static u8 *write_offer(u8 *next, struct offer offer)
{
    next = mempcpy(next, (u8[]){MSS, 4, offer.mss >> 8, offer.mss}, 4);
    if (offer.permits_sack)
        next = mempcpy(next, (u8[]){NOP, NOP, SACK_PERMITTED, 2}, 4);
    if (offer.scale != NO_SCALE)
        next = mempcpy(next, (u8[]){NOP, WINDOW_SCALE, 3, offer.scale}, 4);
    return next;
}

static void add_to(u8 *number, u32 amount)
{
    write_number(number, 4, read_number(number, 4) + amount);
}

static u8 *write_sack(u8 *next, struct bytes blocks, u32 shift)
{
    if (!blocks.size)
        return next;
    next = mempcpy(next, (u8[]){NOP, NOP, SACK, 2 + blocks.size}, 4);
    memcpy(next, blocks.data, blocks.size);
    for (size_t at = 0; at < blocks.size; at += 4)
        add_to(next + at, shift);
    return next + blocks.size;
}

static size_t finish_header(u8 *header, const u8 *end, u64 window)
{
    header[OFFSET] = (end - header) / 4 << 4;
    header[FLAGS] &= CARRIED_FLAGS;
    write_number(header + WINDOW, 2, Py_MIN(window, 0xffff));
    return end - header;
}

static void grow_window_cap(struct normaliser *tcp, u32 acknowledged)
{
    s32 advance = tcp->has_acknowledged ? acknowledged - tcp->acknowledged : 0;

    if (advance >= 0) {
        tcp->window_cap = Py_MIN(tcp->window_cap + advance, MAX_WINDOW);
        tcp->acknowledged = acknowledged;
        tcp->has_acknowledged = true;
    }
}

/* Writes the header for the wire, and returns its size. */
static size_t tcp_outgoing(struct normaliser *tcp, struct bytes given, u8 *header)
{
    struct offer offer;
    struct bytes blocks = read_options(given, &offer);
    u8 flags = given.data[FLAGS], *options = mempcpy(header, given.data, TCP_HEADER);
    u64 window = read_number(header + WINDOW, 2);
    bool peer_scales = tcp->peer.scale != NO_SCALE;

    if ((flags & (RST | ACK)) != (RST | ACK) || read_number(header + SEQUENCE, 4))
        add_to(header + SEQUENCE, tcp->sequence_offset);
    if (flags & ACK)
        grow_window_cap(tcp, read_number(header + ACKNOWLEDGED, 4));
    if (flags & SYN) {
        bool is_first = !(flags & ACK);
        struct offer shown = {WIRE_MSS, is_first || peer_scales ? WIRE_SCALE : NO_SCALE,
                              is_first || tcp->peer.permits_sack};

        tcp->local = offer;
        return finish_header(header, write_offer(options, shown), Py_MIN(window, FIRST_WINDOW));
    }
    int unit = peer_scales ? 1 << WIRE_SCALE : 1;

    window <<= peer_scales ? Py_MAX(tcp->local.scale, 0) : 0;
    window = (Py_MIN(window, Py_MAX(tcp->window_cap, FIRST_WINDOW)) + unit - 1) / unit;
    return finish_header(header, write_sack(options, blocks, 0), window);
}

/* Writes the header for the program, and returns its size. */
static size_t tcp_incoming(struct normaliser *tcp, struct bytes given, u8 *header)
{
    struct offer offer;
    struct bytes blocks = read_options(given, &offer);
    u8 flags = given.data[FLAGS], *options = mempcpy(header, given.data, TCP_HEADER);
    u64 window = read_number(header + WINDOW, 2);

    if (flags & ACK)
        add_to(header + ACKNOWLEDGED, -tcp->sequence_offset);
    if (flags & SYN) {
        offer = tcp->peer = tcp->has_peers_offer ? tcp->peer : offer;
        tcp->has_peers_offer = true;
        offer.mss = Py_MIN(offer.mss, KERNEL_MSS);
        return finish_header(header, write_offer(options, offer), window);
    }
    window <<= tcp->local.scale == NO_SCALE ? Py_MAX(tcp->peer.scale, 0) : 0;
    return finish_header(header, write_sack(options, blocks, -tcp->sequence_offset), window);
}
