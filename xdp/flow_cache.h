/* Each CPU's cache of per-flow results.
 *
 * Each part is the result of a calculation, beside all of its inputs. None is a verdict: every
 * check is made on every packet. They lie together so that one miss in the CPU's cache fetches them
 * all. */
#pragma once
#include "cache.h"
#include "verdict.h"
#include "wire.h"

#define FLOW_CACHE_SIZE 8192 /* on each CPU */

struct contents {
    u32 kind;
    u32 hid;
    u32 expires;
};

/* What an EphID decrypted to. */
struct decrypted_ephid {
    struct ephid ephid;
    struct contents contents;
    u32 key_serial;
};

/* The replay filter's hash of the latest block. */
struct block_hash {
    u64 words[4];
    u64 hash;
};

/* UMAC's pad for a nonce that shared an AES block with the latest one. */
struct spare_pad {
    u64 hid_and_iv;
    u64 time_and_ctr;
    u64 pad;
};

struct flow_cache_entry {
    /* Two, because flows can share an entry and decryption costs the most. */
    struct decrypted_ephid newer, older;
    struct block_hash block;
    struct spare_pad spare;
};

BPF_PERCPU_ARRAY(flow_cache, struct cache_page,
                 CACHE_PAGES(struct flow_cache_entry, FLOW_CACHE_SIZE));

/* The key is our own host's EphID. Each direction has its own entry. */
INLINE struct flow_cache_entry *flow_cache_lookup(const struct ephid *ephid,
                                                  enum direction direction)
{
    u64 index = (u64)ephid->tag + direction;
    u32 number = PAGE_OF(struct flow_cache_entry, FLOW_CACHE_SIZE, index);
    struct cache_page *page = flow_cache.lookup(&number);

    if (!page)
        return NULL;

    struct flow_cache_entry *cached = ENTRY_IN(page, struct flow_cache_entry, index);

    OPAQUE(cached); /* or the compiler works it out again at each use */
    return cached;
}
