/* The paper's router on this CPU, as a baseline and for nothing else.
 *
 * It does the paper's work for an outgoing packet, with AES-NI and on frames in memory: open the
 * EphID, look it up among the revoked, look up the host, and verify an AES-CMAC. Key schedules are
 * made beforehand, and no packet is rewritten or routed. */
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <wmmintrin.h>

#define OUTER_LENGTH 38 /* Ethernet, IPv4 and GRE */

struct schedule {
    __m128i round[11];
};

/* The paper's 48 bytes. The MAC covers everything after it. */
struct header {
    uint64_t mac;
    uint32_t src_aid, dst_aid;
    uint8_t src_ephid[16], dst_ephid[16];
};

struct host {
    uint32_t hid; /* 0 in a free slot */
    struct schedule key;
    __m128i whole_block_subkey, short_block_subkey;
};

struct revocation {
    bool used;
    uint8_t ephid[16];
};

static struct schedule ephid_encryption, ephid_tag;
static struct host *host_info;
static struct revocation *revoked_ids;
static uint32_t host_mask, revocation_mask; /* one less than their slots, a power of two */

static inline __m128i load(const void *bytes)
{
    return _mm_loadu_si128(bytes);
}

static inline uint32_t word_at(const uint8_t *bytes)
{
    uint32_t word;

    memcpy(&word, bytes, sizeof(word));
    return word;
}

static inline __m128i encrypt(const struct schedule *key, __m128i block)
{
    block ^= key->round[0];
    for (int round = 1; round < 10; round++)
        block = _mm_aesenc_si128(block, key->round[round]);
    return _mm_aesenclast_si128(block, key->round[10]);
}

static inline uint64_t cmac(const struct host *host, const uint8_t *message, size_t length)
{
    __m128i state = _mm_setzero_si128();
    uint8_t last[16] = {0};

    for (; length > 16; message += 16, length -= 16)
        state = encrypt(&host->key, state ^ load(message));
    if (length == 16)
        return encrypt(&host->key, state ^ load(message) ^ host->whole_block_subkey)[0];
    memcpy(last, message, length);
    last[length] = 0x80;
    return encrypt(&host->key, state ^ load(last) ^ host->short_block_subkey)[0];
}

/* Both tables use linear probing, and return the entry or the free slot where it would be. */
static inline struct host *host_slot(uint32_t hid)
{
    uint32_t slot = hid & host_mask;

    while (host_info[slot].hid && host_info[slot].hid != hid)
        slot = (slot + 1) & host_mask;
    return &host_info[slot];
}

static inline struct revocation *revocation_slot(const uint8_t *ephid)
{
    uint32_t slot = word_at(ephid) & revocation_mask;

    while (revoked_ids[slot].used && memcmp(revoked_ids[slot].ephid, ephid, 16))
        slot = (slot + 1) & revocation_mask;
    return &revoked_ids[slot];
}

static inline bool may_leave(const uint8_t *frame, size_t length, uint32_t now)
{
    struct header header;

    memcpy(&header, frame + OUTER_LENGTH, sizeof(header));

    const uint8_t *ephid = header.src_ephid;
    uint32_t high = word_at(ephid), low = word_at(ephid + 4), iv = word_at(ephid + 8);

    if ((uint32_t)encrypt(&ephid_tag, _mm_set_epi32(0, iv, low, high))[0] != word_at(ephid + 12))
        return false;

    uint64_t pad = encrypt(&ephid_encryption, _mm_cvtsi32_si128(iv))[0];
    uint32_t hid = __builtin_bswap32(high ^ pad) & 0x0fffffff;
    uint32_t expires = __builtin_bswap32(low ^ pad >> 32);
    const struct host *host = host_slot(hid);
    size_t covered_from = OUTER_LENGTH + sizeof(header.mac);

    return now < expires && !revocation_slot(ephid)->used && host->hid &&
           cmac(host, frame + covered_from, length - covered_from) == header.mac;
}

/* Returns the bytes that they take, or 0. */
size_t make_tables(uint32_t host_slots, uint32_t revocation_slots)
{
    free(host_info);
    free(revoked_ids);
    host_info = calloc(host_slots, sizeof(*host_info));
    revoked_ids = calloc(revocation_slots, sizeof(*revoked_ids));
    host_mask = host_slots - 1;
    revocation_mask = revocation_slots - 1;
    if (!host_info || !revoked_ids)
        return 0;
    return host_slots * sizeof(*host_info) + revocation_slots * sizeof(*revoked_ids);
}

void set_ephid_keys(const uint8_t *encryption_schedule, const uint8_t *tag_schedule)
{
    memcpy(&ephid_encryption, encryption_schedule, sizeof(ephid_encryption));
    memcpy(&ephid_tag, tag_schedule, sizeof(ephid_tag));
}

void add_host(uint32_t hid, const uint8_t *schedule, const uint8_t *subkeys)
{
    struct host *host = host_slot(hid);

    host->hid = hid;
    memcpy(&host->key, schedule, sizeof(host->key));
    host->whole_block_subkey = load(subkeys);
    host->short_block_subkey = load(subkeys + 16);
}

void revoke_ephid(const uint8_t *ephid)
{
    struct revocation *entry = revocation_slot(ephid);

    entry->used = true;
    memcpy(entry->ephid, ephid, 16);
}

/* Returns how many of the frames may leave. */
uint32_t forward(const uint8_t *frames, uint32_t count, const uint32_t *lengths,
                 uint64_t *nanoseconds)
{
    struct timespec start, end;
    uint32_t now = time(NULL), forwarded = 0;

    clock_gettime(CLOCK_MONOTONIC, &start);
    for (size_t i = 0; i < count; frames += lengths[i++])
        forwarded += may_leave(frames, lengths[i], now);
    clock_gettime(CLOCK_MONOTONIC, &end);
    *nanoseconds = (end.tv_sec - start.tv_sec) * 1000000000 + end.tv_nsec - start.tv_nsec;
    return forwarded;
}
