/* The C version of dataplane/fast_path.py. */
#pragma once
#include "batches.h"
#include "mac.h"
#include "nat.h"
#include <linux/virtio_net.h>

enum { SEAL = 16, MIN_PATH_PACKET = 1248, REKEY_AFTER_PACKETS = 1 << 27, PORTS = 4 };
enum { LARGEST_SEGMENT = MIN_PATH_PACKET - APNA_HEADER - DATA_PREFIX - SEAL - FRAME_HEADER };
enum { IPV4_HEADER = 20, IPV6_HEADER = 40, ASSOCIATED = 42 };

/* A reference that is given up when the function returns. */
#define OWNED __attribute__((cleanup(release))) PyObject

static void release(PyObject **object)
{
    Py_XDECREF(*object);
}

/* A FastPathEntry, unpacked. Its objects' attributes are read by name, so keep those in step. */
struct entry {
    PyObject *flow, *session, *cipher, *associated, *head;
    int protocol, address_sum;
    u16 port, wire_port;
    u32 clock_offset;
};

static bool find_entry(PyObject *entries, const u8 *key, size_t size, struct entry *entry)
{
    OWNED *name = PyBytes_FromStringAndSize((char *)key, size);
    PyObject *found = name ? PyDict_GetItemWithError(entries, name) : NULL;

    return found &&
           PyArg_ParseTuple(found, "OO(iiHHI)OSS", &entry->flow, &entry->session, &entry->protocol,
                            &entry->address_sum, &entry->port, &entry->wire_port,
                            &entry->clock_offset, &entry->cipher, &entry->associated,
                            &entry->head) &&
           bytes_of(entry->associated).size == ASSOCIATED;
}

static bool is_routine(int protocol, struct bytes segment)
{
    if (segment.size > LARGEST_SEGMENT || !size_of_header(protocol, segment))
        return false;
    return protocol == IPPROTO_UDP ? read_number(segment.data + UDP_CHECK, 2)
                                   : (segment.data[FLAGS] & ~PSH) == ACK;
}

/* Returns None, or NULL if an error is pending, so that several steps need only one check. */
static PyObject *declined(void)
{
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static double number_at(PyObject *object, const char *name)
{
    OWNED *value = PyErr_Occurred() ? NULL : PyObject_GetAttrString(object, name);

    return value ? PyFloat_AsDouble(value) : 0;
}

static void set_at(PyObject *object, const char *name, PyObject *new)
{
    if (new && !PyErr_Occurred())
        PyObject_SetAttrString(object, name, new);
    Py_XDECREF(new);
}

static PyObject *apply_cipher(const struct entry *entry, const u8 *prefix, struct bytes text)
{
    u8 nonce[NONCE] = {0}, associated[ASSOCIATED + DATA_PREFIX];

    memcpy(nonce + 8, prefix + 4, 4);
    memcpy(mempcpy(associated, bytes_of(entry->associated).data, ASSOCIATED), prefix, DATA_PREFIX);
    return PyObject_CallFunction(entry->cipher, "y#y#y#", nonce, sizeof(nonce), text.data,
                                 text.size, associated, sizeof(associated));
}

/* Encrypts one frame and signs its packet, as `Session.seal_batch` does. */
static PyObject *sealed_packet(const struct entry *entry, struct bytes frame, u32 n,
                               double unix_time)
{
    OWNED *local = PyObject_GetAttrString(entry->session, "local");
    OWNED *sender = local ? PyObject_GetAttrString(local, "sender") : NULL;
    OWNED *key = sender ? PyObject_GetAttrString(sender, "mac_key") : NULL;
    u32 ctr = number_at(sender, "ctr");
    u8 head[APNA_HEADER + DATA_PREFIX];

    if (bytes_of(entry->head).size != sizeof(head) - 4)
        return refuse("the entry is not an outgoing one");
    memcpy(head, bytes_of(entry->head).data, sizeof(head) - 4);
    write_number(head + AT(length), 2, sizeof(head) + frame.size + SEAL);
    write_number(head + AT(time), 4, (int64_t)(unix_time + number_at(sender, "skew")));
    write_number(head + AT(ctr), 4, ctr);
    write_number(head + APNA_HEADER + 4, 4, n);
    set_at(sender, "ctr", PyLong_FromUnsignedLong(ctr + 1));
    set_at(entry->session, "sent", PyLong_FromUnsignedLong(n + 1));

    OWNED *sealed = PyErr_Occurred() ? NULL : apply_cipher(entry, head + APNA_HEADER, frame);
    OWNED *batch = sealed && PyBytes_Size(sealed) >= 0 ? PyList_New(0) : NULL;

    if (!batch || !append_concat(batch, (struct bytes){head, sizeof(head)}, bytes_of(sealed)) ||
        !sign(key, batch))
        return NULL;
    return Py_NewRef(PyList_GET_ITEM(batch, 0));
}

static PyObject *fast_path_send(PyObject *module, PyObject *arguments)
{
    PyObject *entries, *read;
    double unix_time;
    struct entry entry;
    struct virtio_net_hdr offloads;
    u8 key[1 + 32 + PORTS], frame[FRAME_HEADER + LARGEST_SEGMENT];

    if (!PyArg_ParseTuple(arguments, "O!Sd", &PyDict_Type, &entries, &read, &unix_time))
        return NULL;
    if (bytes_of(read).size < sizeof(offloads) + IPV4_HEADER)
        return declined();
    memcpy(&offloads, bytes_of(read).data, sizeof(offloads));

    struct bytes packet = after(bytes_of(read), sizeof(offloads));
    bool is_v6 = packet.data[0] >> 4 == 6;
    size_t header = is_v6 ? IPV6_HEADER : IPV4_HEADER, ends = (is_v6 ? 32 : 8) + PORTS;

    if (offloads.gso_size || packet.size < header + PORTS ||
        (!is_v6 && (packet.data[0] != IPV4_NO_OPTIONS || read_number(packet.data + 6, 2) & 0x3fff)))
        return declined();
    key[0] = packet.data[is_v6 ? 6 : 9];
    memcpy(key + 1, packet.data + header + PORTS - ends, ends);

    struct bytes segment = {frame + FRAME_HEADER, packet.size - header};

    if (segment.size > LARGEST_SEGMENT || !find_entry(entries, key, 1 + ends, &entry))
        return declined();
    memcpy(segment.data, packet.data + header, segment.size);
    if (offloads.flags & VIRTIO_NET_HDR_F_NEEDS_CSUM) {
        if (offloads.csum_start != header || offloads.csum_offset + 2u > segment.size)
            return declined();
        write_number(segment.data + offloads.csum_offset, 2, 0xffff - sum_of(segment));
    }
    double n = number_at(entry.session, "sent");

    if (!is_routine(entry.protocol, segment) || n >= REKEY_AFTER_PACKETS)
        return declined();
    set_at(entry.flow, "last_sent", PyBytes_FromStringAndSize((char *)segment.data, segment.size));
    write_number(frame, 4, FRAME_IP << 24 | entry.protocol << 16 | segment.size);
    rewrite(
        entry.protocol, segment,
        (struct changes){0, entry.wire_port, entry.clock_offset, 0, 0xffff, -entry.address_sum});
    if (PyErr_Occurred())
        return NULL;
    return sealed_packet(&entry, (struct bytes){frame, FRAME_HEADER + segment.size}, n, unix_time);
}

static PyObject *ip_packet(const struct entry *entry, struct bytes segment, u16 id)
{
    struct bytes header = {bytes_of(entry->head).data, bytes_of(entry->head).size - PORTS};
    PyObject *packet = PyBytes_FromStringAndSize(NULL, header.size + segment.size);

    if (!packet)
        return NULL;
    header.data = memcpy(bytes_of(packet).data, header.data, header.size);
    segment.data = memcpy(header.data + header.size, segment.data, segment.size);
    rewrite(entry->protocol, segment,
            (struct changes){2, entry->port, 0, -entry->clock_offset, 0xffff, entry->address_sum});
    if (header.size == IPV6_HEADER) {
        write_number(header.data + 4, 2, segment.size);
    } else {
        write_number(header.data + 2, 4, (header.size + segment.size) << 16 | id);
        write_number(header.data + 10, 2, 0);
        write_number(header.data + 10, 2, (0xffff - sum_of(header)) % 0xffff);
    }
    return packet;
}

static PyObject *fast_path_receive(PyObject *module, PyObject *arguments)
{
    PyObject *entries, *datagram;
    struct siphash_key down_key;
    struct entry entry;
    u8 key[ASSOCIATED + 4];

    if (!PyArg_ParseTuple(arguments, "O!SO&", &PyDict_Type, &entries, &datagram, siphash_key,
                          &down_key))
        return NULL;
    if (!is_well_formed(bytes_of(datagram)))
        return declined();
    struct bytes packet = after(bytes_of(datagram), GRE_HEADER);
    const u8 *prefix = packet.data + APNA_HEADER;

    if (packet.size < APNA_HEADER + DATA_PREFIX + SEAL || packet.size > MIN_PATH_PACKET)
        return declined();
    memcpy(mempcpy(mempcpy(key, packet.data, 2), packet.data + AT(src_aid), 40), prefix, 4);
    if (!find_entry(entries, key, sizeof(key), &entry) ||
        bytes_of(entry.head).size < IPV4_HEADER + PORTS)
        return declined();

    OWNED *window = PyObject_GetAttrString(entry.session, "window");
    u32 n = read_number(prefix + 4, 4);

    if (n <= number_at(window, "highest") || PyErr_Occurred() || n >= REKEY_AFTER_PACKETS ||
        !tag_matches(packet.data + AT(hop_tag), hop_tag_of(&down_key, packet)))
        return declined();
    OWNED *opened = apply_cipher(&entry, prefix, after(packet, APNA_HEADER + DATA_PREFIX));

    if (!opened || PyBytes_Size(opened) < FRAME_HEADER + PORTS) {
        PyErr_Clear(); /* the slow path meets the same error, and counts it */
        return declined();
    }
    struct bytes segment = segment_in(bytes_of(opened));
    const u8 *ports = bytes_of(entry.head).data + bytes_of(entry.head).size - PORTS;

    if (read_number(bytes_of(opened).data, 4) !=
            (FRAME_IP << 24 | entry.protocol << 16 | segment.size) ||
        memcmp(segment.data, ports, PORTS) || !is_routine(entry.protocol, segment))
        return declined();
    OWNED *recorded = PyObject_CallMethod(window, "record", "I", n);

    return recorded ? ip_packet(&entry, segment, n) : NULL;
}
