/* The C version of crypto/mac.py. */
#pragma once
#include "common.h"
#include "umac.h"
#include <siphash.h>

enum { AES_BLOCK = 16, NONCE = 12, TAG = 8 };

static u64 siphash_of(const struct siphash_key *key, const u64 *words, size_t size)
{
    struct siphash hash = siphash_begin(key);

    for (size_t at = 0; at < size / 8; at++)
        siphash_add(&hash, words[at]);
    return siphash_end(&hash, words[size / 8], size);
}

static int siphash_key(PyObject *object, struct siphash_key *key)
{
    if (!PyBytes_Check(object) || bytes_of(object).size != sizeof(*key))
        return refuse("a SipHash key has 16 bytes") != NULL;
    memcpy(key, bytes_of(object).data, sizeof(*key));
    return true;
}

static int list_of_packets(PyObject *object, PyObject **list)
{
    if (!list_of_bytes(object, list))
        return false;
    for (Py_ssize_t at = 0; at < PyList_GET_SIZE(object); at++)
        if (item(object, at).size < APNA_HEADER || item(object, at).size > 0xffff)
            return refuse("this is not an APNA packet") != NULL;
    return true;
}

struct signer {
    struct siphash_key siphash;
    PyObject *subkeys, *pads; /* only for UMAC, with one AES block for each packet */
};

static PyObject *pads_for(PyObject *umac, PyObject *packets)
{
    PyObject *blocks = PyBytes_FromStringAndSize(NULL, AES_BLOCK * PyList_GET_SIZE(packets));

    for (Py_ssize_t at = 0; blocks && at < PyList_GET_SIZE(packets); at++) {
        u8 *block = memset(bytes_of(blocks).data + AES_BLOCK * at, 0, AES_BLOCK);

        memcpy(block, item(packets, at).data + AT(src_ephid.iv), 4);
        memcpy(block + 4, item(packets, at).data + AT(time), 8);
        block[NONCE - 1] &= ~1;
    }
    return PyObject_CallMethod(umac, "pads", "N", blocks);
}

static bool begin_signing(struct signer *signer, PyObject *key, PyObject *packets)
{
    if (PyBytes_Check(key))
        return siphash_key(key, &signer->siphash);
    if (!(signer->subkeys = PyObject_GetAttrString(key, "subkeys")) ||
        !(signer->pads = pads_for(key, packets)))
        return false;
    return (PyBytes_Size(signer->subkeys) >= (Py_ssize_t)sizeof(struct uhash_key) &&
            PyBytes_Size(signer->pads) == AES_BLOCK * PyList_GET_SIZE(packets)) ||
           refuse("this is not a UMAC key");
}

static void end_signing(struct signer *signer)
{
    Py_XDECREF(signer->subkeys);
    Py_XDECREF(signer->pads);
}

static u64 mac_of(const struct signer *signer, PyObject *packets, Py_ssize_t at)
{
    static union {
        struct apna header;
        u64 words[(0x10000 + NH_BLOCK) / 8];
    } covered;
    struct bytes packet = item(packets, at);

    memset(mempcpy(&covered, packet.data, packet.size), 0, NH_BLOCK);
    covered.header.hops = covered.header.keysel = 0;
    covered.header.mac = covered.header.hop_tag = 0;
    if (!signer->pads)
        return siphash_of(&signer->siphash, covered.words, packet.size);
    const u8 *pad = bytes_of(signer->pads).data + AES_BLOCK * at;
    u64 hash = uhash((void *)bytes_of(signer->subkeys).data, (u32 *)&covered, packet.size);

    return htobe64(hash ^ read_number(pad + TAG * (packet.data[AT(ctr) + 3] & 1), TAG));
}

static u64 hop_tag_of(const struct siphash_key *key, struct bytes packet)
{
    struct apna covered;

    memcpy(&covered, packet.data, sizeof(covered));
    covered.hops = covered.hop_tag = 0;
    return siphash_of(key, (u64 *)&covered, AT(hop_tag));
}

/* Comparing one word takes constant time. */
static bool tag_matches(const u8 *at, u64 tag)
{
    u64 found;

    memcpy(&found, at, TAG);
    return found == tag;
}

/* Writes the MACs in place, so no other code may hold these bytes objects yet. */
static bool sign(PyObject *key, PyObject *batch)
{
    struct signer signer = {0};
    bool can_sign = list_of_packets(batch, &batch) && begin_signing(&signer, key, batch);

    for (Py_ssize_t at = 0; can_sign && at < PyList_GET_SIZE(batch); at++)
        memcpy(item(batch, at).data + AT(mac), &(u64){mac_of(&signer, batch, at)}, TAG);
    end_signing(&signer);
    return can_sign;
}

static PyObject *signed_batch(PyObject *module, PyObject *arguments)
{
    PyObject *key, *header, *payloads;

    if (!PyArg_ParseTuple(arguments, "OSO&", &key, &header, list_of_bytes, &payloads))
        return NULL;
    if (bytes_of(header).size != APNA_HEADER)
        return refuse("this is not an APNA header");
    PyObject *batch = PyList_New(0);

    for (Py_ssize_t at = 0; at < PyList_GET_SIZE(payloads); at++) {
        u8 *packet = append_concat(batch, bytes_of(header), item(payloads, at));

        if (!packet)
            return unless_failed(batch);
        write_number(packet + AT(length), 2, item(batch, at).size);
        write_number(packet + AT(ctr), 4, read_number(packet + AT(ctr), 4) + at);
    }
    if (batch)
        sign(key, batch);
    return unless_failed(batch);
}

static PyObject *have_valid_macs(PyObject *module, PyObject *arguments)
{
    PyObject *key, *packets;
    struct signer signer = {0};

    if (!PyArg_ParseTuple(arguments, "OO&", &key, list_of_packets, &packets))
        return NULL;
    bool valid = begin_signing(&signer, key, packets);

    for (Py_ssize_t at = 0; valid && at < PyList_GET_SIZE(packets); at++)
        valid = tag_matches(item(packets, at).data + AT(mac), mac_of(&signer, packets, at));
    end_signing(&signer);
    return unless_failed(PyBool_FromLong(valid));
}

static PyObject *with_hop_tags(PyObject *module, PyObject *arguments)
{
    struct siphash_key key;
    PyObject *packets;

    if (!PyArg_ParseTuple(arguments, "O&O&", siphash_key, &key, list_of_packets, &packets))
        return NULL;
    PyObject *tagged = PyList_New(0);

    for (Py_ssize_t at = 0; at < PyList_GET_SIZE(packets); at++) {
        u8 *packet = append_concat(tagged, item(packets, at), (struct bytes){(u8 *)""});

        if (!packet)
            break;
        memcpy(packet + AT(hop_tag), &(u64){hop_tag_of(&key, item(packets, at))}, TAG);
    }
    return unless_failed(tagged);
}

static PyObject *have_valid_hop_tags(PyObject *module, PyObject *arguments)
{
    struct siphash_key key;
    PyObject *packets;
    bool valid = true;

    if (!PyArg_ParseTuple(arguments, "O&O&", siphash_key, &key, list_of_packets, &packets))
        return NULL;
    for (Py_ssize_t at = 0; valid && at < PyList_GET_SIZE(packets); at++)
        valid =
            tag_matches(item(packets, at).data + AT(hop_tag), hop_tag_of(&key, item(packets, at)));
    return PyBool_FromLong(valid);
}
