/* Opening an EphID, and finding the host behind it. */
#pragma once
#include "aes.h"
#include "flow_cache.h"
#include "parse.h"
#include "tables.h"
#include "verdict.h"

#define HID_BITS     28
#define EPHID_LAYOUT 2
#define EXPIRY_SLACK 600 /* seconds beyond the longest lifetime, for rounding */

enum kind { KIND_CONTROL = 1, KIND_DATA, KIND_RECEIVE, KIND_SERVE, KIND_SERVICE, KIND_ONETIME };

INLINE bool is_same_ephid(const struct ephid *a, const struct ephid *b)
{
    const u64 *x = (const u64 *)a, *y = (const u64 *)b;

    return !((x[0] ^ y[0]) | (x[1] ^ y[1]));
}

INLINE bool is_well_known_aa(const struct ephid *ephid)
{
    return !(ephid->ciphertext[0] | ephid->ciphertext[1] | ephid->iv) && ephid->tag == bpf_htonl(1);
}

INLINE u32 tag_of(const struct aes_tables *tables, const struct ephid_key *key,
                  struct aes_block block)
{
    return aes_encrypt(tables, &key->tag, block).column[0];
}

/* Nothing is returned unless the tag holds: a reaction to what a forgery decrypts to would be an
 * oracle. In layout 1 the tag is of the ciphertext, and the pad comes from the IV alone. */
INLINE enum verdict decrypt_ephid(const struct ephid_key *key, const struct ephid *ephid,
                                  struct contents *contents)
{
    u32 first = 0;
    const struct aes_tables *tables = aes_tables.lookup(&first);
    struct aes_block body = {{ephid->ciphertext[0], ephid->ciphertext[1], ephid->iv}};

    if (!tables)
        return BAD_EPHID;

    bool is_layout_1 = key->oldest_layout == 1 && tag_of(tables, key, body) == ephid->tag;
    struct aes_block seed = {{ephid->iv}};

    if (!is_layout_1) {
        seed.column[1] = ephid->tag;
        seed.column[2] = bpf_htonl(EPHID_LAYOUT);
    }

    struct aes_block pad = aes_encrypt(tables, &key->encryption, seed);
    u32 head = ephid->ciphertext[0] ^ pad.column[0], tail = ephid->ciphertext[1] ^ pad.column[1];
    struct aes_block plain = {{head, tail, ephid->iv, bpf_htonl(EPHID_LAYOUT)}};

    if (!is_layout_1 && tag_of(tables, key, plain) != ephid->tag)
        return BAD_EPHID;
    contents->kind = bpf_ntohl(head) >> HID_BITS;
    contents->hid = bpf_ntohl(head) & ((1 << HID_BITS) - 1);
    contents->expires = bpf_ntohl(tail);
    return OK;
}

INLINE bool is_cached(const struct decrypted_ephid *entry, const struct ephid_key *key,
                      const struct ephid *ephid)
{
    return is_same_ephid(&entry->ephid, ephid) && entry->key_serial == key->serial;
}

INLINE enum verdict open_ephid(const struct packet *p, struct flow_cache_entry *cached,
                               const struct ephid *ephid, struct contents *contents)
{
    u32 slot = (u8)ephid->iv >> 6;
    const struct ephid_key *key = ephid_keys.lookup(&slot);

    if (!key || !key->serial || !ephid->iv)
        return BAD_EPHID;
    if (!is_cached(&cached->newer, key, ephid)) {
        struct decrypted_ephid found = cached->older;

        if (!is_cached(&found, key, ephid)) { /* only an authentic EphID evicts another */
            found = (struct decrypted_ephid){*ephid, .key_serial = key->serial};
            CHECK(decrypt_ephid(key, ephid, &found.contents));
        }
        cached->older = cached->newer;
        cached->newer = found;
    }
    FORGET_MEMORY();
    *contents = cached->newer.contents;

    /* We never issued this, so its tag was a lucky guess. */
    if (seconds_until(contents->expires, p->now) > (s32)(p->settings->max_lifetime + EXPIRY_SLACK))
        return BAD_EPHID;
    return OK;
}

INLINE const struct host *live_host(const struct packet *p, u32 hid)
{
    u32 slot = hid % MAX_HOSTS;
    const struct host *host = host_info.lookup(&slot);

    return host && hid && host->hid == hid && !has_passed(host->lease_end, p->now) ? host : NULL;
}
