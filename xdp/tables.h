/* The maps that router/tables/sync.py fills. The MAX_ sizes come from the configuration. */
#pragma once
#include "aes.h"
#include "siphash.h"
#include "umac.h"
#include "wire.h"

#define MAX_SIBLINGS 256

enum side { INSIDE, OUTSIDE, BOTH, NEITHER, UNKNOWN_VLAN };

enum census { OF_HOSTS, OF_PEERS, CENSUSES };

struct settings {
    s64 clock_offset; /* Unix time less the monotonic clock, in nanoseconds */
    struct siphash_key replay_key;
    __be32 aid;
    __be32 inside_address;
    u32 aa_hid;
    u32 spare_aa_hid; /* another machine's, which takes over from `alive_until` on */
    u32 egress_window;
    u32 ingress_window;
    u32 max_lifetime;
    u32 forward_until;    /* after which the tables may lack a shutoff; 0 if they never can */
    __be16 registry_port; /* hosts behind a NAT send their packets there too */
    u16 routed_ports;     /* all ones if a UDP source port can change an IPv4 route, or else 0 */
    u32 alive_until;      /* the daemon keeps this a moment ahead */
    struct address inside_address6;
    struct address outside_address6;
    u32 inside_lookup; /* routes are looked up as if packets came from these interfaces */
    u32 outside_lookup;
    __be32 service_address;
    u32 service_ifindex;
    __be32 detour; /* another router of the AS, which sends what we have no way out for */
    u32 always_detours;
    u32 census_until[CENSUSES]; /* 0 for none; commands write these, and the daemon the rest */
};

struct ephid_key {
    struct aes_key encryption;
    struct aes_key tag;
    u32 serial; /* differs for each key that a slot ever holds, and is 0 for none */
    u32 oldest_layout;
};

/* Each spares the packets of a host without it a look-up in some table. */
enum host_flag { HAS_REVOCATIONS = 1, HAS_BLOCKS = 2, HAS_LIMIT = 4 };

/* One line of the CPU's cache. */
struct host {
    struct siphash_key mac_key;
    struct siphash_key down_key;
    u32 hid; /* 0 in a free slot */
    u32 lease_end;
    struct address address;
    __be16 udp_port; /* 0 for plain GRE */
    u8 flags;
    u8 is_behind_nat; /* above 1 if it sends to another router, the one there in `nat_sources` */
    u32 umac_slot;    /* one more than its place in `umac_keys`; 0 if it uses `mac_key` */
};

struct pair {
    struct ephid source;
    struct ephid destination; /* all zero for every host of that AS */
    __be32 destination_aid;
    u32 unused;
};

/* How to send to another AS. */
struct peer {
    struct siphash_key key;
    u32 not_after;
    u16 max_length;
    u8 keysel;
    u8 prefers_udp;
    struct address address;
    u32 origin;      /* tells the daemon from which two key sets it derived `key` */
    u32 marked_span; /* the last in which the program wrote to `last_sent` */
};

/* How to check the hop tags of another AS. */
struct peer_key_id {
    __be32 aid;
    u32 keysel;
};

struct peer_key {
    struct siphash_key key;
    u32 not_after;
    u32 origin;
};

BPF_F_TABLE("array", u32, struct settings, settings, 1, BPF_F_MMAPABLE);
BPF_ARRAY(aes_tables, struct aes_tables, 1);
BPF_ARRAY(ephid_keys, struct ephid_key, 4);
/* Indexed by the low bits of the HID. An array that can be mapped begins on a page, so no entry
 * straddles two lines. */
BPF_F_TABLE("array", u32, struct host, host_info, MAX_HOSTS, BPF_F_MMAPABLE);
/* The daemon adds each page when it is needed. A hash map would also grow, but is slower. */
BPF_ARRAY(umac_page, struct umac_key, UMAC_PAGE); /* only the pattern of the pages */
BPF_ARRAY_OF_MAPS(umac_keys, "umac_page", (MAX_UMAC_HOSTS + UMAC_PAGE - 1) / UMAC_PAGE);
/* Never LRU maps: an entry that was evicted would let a flow that was shut off go on. */
BPF_HASH(revoked_ids, struct ephid, u8, MAX_REVOCATIONS);
BPF_HASH(blocked_pairs, struct pair, u8, MAX_BLOCKED_PAIRS);
/* These have room for the Internet, so an entry takes its memory only when it is made. */
BPF_F_TABLE("hash", __be32, struct peer, peers, MAX_PEERS, BPF_F_NO_PREALLOC);
BPF_F_TABLE("hash", struct peer_key_id, struct peer_key, peer_keys, MAX_PEER_KEYS,
            BPF_F_NO_PREALLOC);
/* The program writes this one, and the next program inherits it. */
BPF_F_TABLE("hash", __be32, u32, last_sent, MAX_PEERS, BPF_F_NO_PREALLOC);
BPF_HASH(siblings, __be32, u8, MAX_SIBLINGS); /* the inside addresses of our other routers */
/* A NAT lets in only packets from the router that its host sends to, which may be another. */
BPF_ARRAY(nat_sources, struct address, 256);
