/* The packet MAC and the hop tag, as in crypto/mac.py. */
#pragma once
#include "umac.h"
#include <siphash.h>

/* A buffer in which a MAC is computed has this much room after the packet. */
enum { SLACK = NH_BLOCK };

#define FIELD64(packet, field) (*(any_u64 *)((packet) + AT(field)))

/* It reads a whole word at the end of the message, where zeros must follow. */
static u64 siphash_of(const struct siphash_key *key, const void *message, size_t size)
{
    struct siphash hash = siphash_begin(key);
    const any_u64 *words = message;

    for (size_t at = 0; at < size / 8; at++)
        siphash_add(&hash, words[at]);
    return siphash_end(&hash, size % 8 ? words[size / 8] : 0, size);
}

/* A converter for PyArg_ParseTuple. The key's size tells the algorithm. */
static int as_mac_key(PyObject *object, PyObject **key)
{
    size_t size = PyBytes_Check(object) ? PyBytes_GET_SIZE(object) : 0;

    *key = object;
    return require(size == sizeof(struct siphash_key) || size == sizeof(struct umac_key),
                   "this is no key of SipHash or UMAC");
}

/* Overwrites the packet's MAC, and clears its hop tag and the slack after it. */
static void write_mac(PyObject *mac_key, struct bytes packet)
{
    struct bytes key = bytes_of(mac_key);
    u8 *header = packet.data, nonce[UMAC_NONCE], mutable[2];

    memcpy(mutable, header + AT(hops), sizeof(mutable));
    memset(header + AT(hops), 0, sizeof(mutable));
    memset(header + AT(mac), 0, APNA_HEADER - AT(mac));
    memset(header + packet.size, 0, SLACK);
    memcpy(mempcpy(nonce, header + AT(src_ephid.iv), 4), header + AT(time), 8);
    FIELD64(header, mac) = key.size == sizeof(struct umac_key)
                               ? umac((void *)key.data, nonce, packet)
                               : siphash_of((void *)key.data, header, packet.size);
    memcpy(header + AT(hops), mutable, sizeof(mutable));
}

/* Works in `copy`. One comparison of words takes the same time wherever they differ. */
static bool mac_is_valid(PyObject *mac_key, struct bytes packet, u8 *copy)
{
    write_mac(mac_key, (struct bytes){memcpy(copy, packet.data, packet.size), packet.size});
    return FIELD64(copy, mac) == FIELD64(packet.data, mac);
}

static u64 hop_tag_of(const struct siphash_key *key, const u8 *packet)
{
    u8 covered[AT(hop_tag)];

    memcpy(covered, packet, sizeof(covered));
    covered[AT(hops)] = 0;
    return siphash_of(key, covered, sizeof(covered));
}

static bool hop_tag_is_valid(const struct siphash_key *key, const u8 *packet)
{
    return hop_tag_of(key, packet) == FIELD64(packet, hop_tag);
}

static PyObject *mac_has_valid_mac(PyObject *module, PyObject *arguments)
{
    u8 copy[MAX_SIZE + SLACK];
    struct bytes packet;
    PyObject *key;

    if (!PyArg_ParseTuple(arguments, "O&O&", as_mac_key, &key, as_bytes, &packet))
        return NULL;
    return PyBool_FromLong(packet.size >= APNA_HEADER && mac_is_valid(key, packet, copy));
}

static PyObject *mac_has_valid_hop_tag(PyObject *module, PyObject *arguments)
{
    struct bytes given, packet;
    struct siphash_key key;

    if (!PyArg_ParseTuple(arguments, "O&O&", as_bytes, &given, as_bytes, &packet) ||
        !copy_exactly(&key, sizeof(key), given))
        return NULL;
    return PyBool_FromLong(packet.size >= APNA_HEADER && hop_tag_is_valid(&key, packet.data));
}
