/* What packets look like. */
#pragma once
#include "compiler.h"

#define ETHERTYPE_IPV4 0x0800
#define ETHERTYPE_VLAN 0x8100
#define ETHERTYPE_QINQ 0x88a8
#define ETHERTYPE_APNA 0x88b5

#define PROTOCOL_UDP    17
#define PROTOCOL_GRE    47
#define GRE_IN_UDP_PORT 4754

#define IPV4_NO_OPTIONS     0x45
#define IPV4_DONT_FRAGMENT  0x4000
#define IPV4_MORE_FRAGMENTS 0x2000
#define IPV4_OFFSET         0x1fff

#define APNA_VERSION      1
#define APNA_HOPS         64
#define APNA_MAX_LENGTH   3456 /* about what fits in the one page that XDP hands us */
#define APNA_ECHO_REQUEST 8

enum packet_type { INIT = 1, RESP, DATA, DATA_OT, ICMP, CTRL };

struct ethernet {
    u16 destination[3];
    u16 source[3];
    __be16 type;
};

struct vlan {
    __be16 tag;
    __be16 type;
};

struct ipv4 {
    u8 version_and_length;
    u8 tos;
    __be16 length;
    __be16 id;
    __be16 fragment;
    u8 ttl;
    u8 protocol;
    u16 checksum;
    __be32 source;
    __be32 destination;
};

struct udp {
    __be16 source;
    __be16 destination;
    __be16 length;
    u16 checksum;
};

struct gre {
    __be16 flags;
    __be16 type;
};

struct ephid {
    u32 ciphertext[2];
    u32 iv;
    u32 tag;
} __attribute__((aligned(8)));

struct apna {
    u8 version;
    u8 type;
    __be16 length;
    u16 reserved;
    u8 hops;
    u8 keysel;
    __be32 time;
    __be32 ctr;
    __be32 src_aid;
    __be32 dst_aid;
    struct ephid src_ephid;
    struct ephid dst_ephid;
    u64 mac;
    u64 hop_tag;
};

/* Times are compared modulo 2^32. */
INLINE s32 seconds_until(u32 moment, u32 now)
{
    return moment - now;
}

INLINE bool has_passed(u32 moment, u32 now)
{
    return seconds_until(moment, now) <= 0;
}
