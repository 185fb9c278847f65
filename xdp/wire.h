/* What packets look like. */
#pragma once
#include "compiler.h"

#define ETHERTYPE_IPV4 0x0800
#define ETHERTYPE_IPV6 0x86dd
#define ETHERTYPE_VLAN 0x8100
#define ETHERTYPE_QINQ 0x88a8
#define ETHERTYPE_APNA 0x88b5

#define VLAN_ID 0x0fff

#define PROTOCOL_UDP    17
#define PROTOCOL_GRE    47
#define GRE_IN_UDP_PORT 4754

#define IPV4_NO_OPTIONS     0x45
#define IPV4_DONT_FRAGMENT  0x4000
#define IPV4_MORE_FRAGMENTS 0x2000
#define IPV4_OFFSET         0x1fff

#define IPV6_HOP_BY_HOP     0
#define IPV6_ROUTING        43
#define IPV6_FRAGMENT       44
#define IPV6_OPTIONS        60
#define IPV6_MORE_FRAGMENTS 0x0001
#define IPV6_OFFSET         0xfff8

#define APNA_VERSION      1
#define APNA_HOPS         64
#define APNA_MAX_LENGTH   3456 /* about what fits in the one page that XDP hands us */
#define APNA_MIN_PATH     1248 /* every path must carry this much */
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

/* An address of either version. IPv4's is the last four bytes, after zeros. */
struct address {
    u64 high, low;
};

struct ipv6 {
    __be32 version_and_label;
    __be16 length;
    u8 protocol;
    u8 ttl;
    struct address source;
    struct address destination;
};

struct ipv6_extension {
    u8 protocol;
    u8 length;       /* in units of eight bytes, after the first */
    __be16 fragment; /* if it is the fragment header */
    u32 rest;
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

INLINE struct address from_ipv4(__be32 address)
{
    return (struct address){0, (u64)address << 32};
}

INLINE __be32 to_ipv4(struct address address)
{
    return address.low >> 32;
}

INLINE bool is_ipv6(struct address address)
{
    return address.high;
}

INLINE bool is_same_address(struct address a, struct address b)
{
    return !((a.high ^ b.high) | (a.low ^ b.low));
}

/* Times are compared modulo 2^32. */
INLINE s32 seconds_until(u32 moment, u32 now)
{
    return moment - now;
}

INLINE bool has_passed(u32 moment, u32 now)
{
    return seconds_until(moment, now) <= 0;
}
