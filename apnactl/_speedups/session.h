/* `SessionKeys` of transport/session_keys.py. */
#pragma once
#include "replay.h"
#include "signer.h"

enum {
    ADDRESSING = AT(mac) - AT(src_aid),
    DATA_PREFIX = 8, /* the index and n */
    FRAMES_AT = APNA_HEADER + DATA_PREFIX,
    DATA_OVERHEAD = FRAMES_AT + GCM_TAG,
    ASSOCIATED = 2 + ADDRESSING + DATA_PREFIX,
};

/* From base/limits.py. */
enum { MIN_PATH_PACKET = 1248, PAD_TO = 64, SKIP_AFTER = 1, NONCES_PER_SECOND = 1 << 19 };
enum { REKEY_AFTER_PACKETS = 1 << 27, REJECT_AFTER_PACKETS = 1 << 28 };

struct now {
    double monotonic, unix_time;
};

typedef struct {
    PyObject ob_base;
    Signer *signer;
    u8 header[APNA_HEADER];
    u8 send_key[GCM_KEY], receive_key[GCM_KEY];
    u32 local_index, peer_index, cursor;
    s64 sent, full_packets;
    double ends, heard_at;
    struct now last_sent;
    struct window window;
    double permit_until;
    s64 permit_full_packets;
    u16 permit_size;
    u64 connection_id;
} SessionKeys;

static size_t padded_size(size_t frames)
{
    size_t size = DATA_OVERHEAD + frames, padded = (size + PAD_TO - 1) / PAD_TO * PAD_TO;

    return padded <= MIN_PATH_PACKET ? padded : size;
}

static struct bytes associated_data(const u8 *packet, u8 *buffer)
{
    u8 *next = mempcpy(mempcpy(buffer, packet, 2), packet + AT(src_aid), ADDRESSING);

    memcpy(next, packet + APNA_HEADER, DATA_PREFIX);
    return (struct bytes){buffer, ASSOCIATED};
}

static bool skip_nonces(SessionKeys *keys, struct now now)
{
    double silence =
        fmax(now.monotonic - keys->last_sent.monotonic, now.unix_time - keys->last_sent.unix_time);

    keys->last_sent = now;
    if (!(silence > SKIP_AFTER))
        return false;
    keys->sent = fmin(keys->sent + ceil(silence) * NONCES_PER_SECOND, REJECT_AFTER_PACKETS);
    return true;
}

/* Makes a DATA packet of the frames at FRAMES_AT, in a buffer of `padded_size` and slack. */
static void seal(SessionKeys *keys, u8 *packet, size_t frames, double unix_time)
{
    size_t size = padded_size(frames);
    struct bytes text = {packet + FRAMES_AT, size - DATA_OVERHEAD};
    u8 associated[ASSOCIATED];

    memcpy(packet, keys->header, APNA_HEADER);
    write_number(packet + APNA_HEADER, 4, keys->peer_index);
    write_number(packet + APNA_HEADER + 4, 4, keys->sent);
    memset(text.data + frames, 0, text.size - frames);
    gcm_seal(keys->send_key, keys->sent++, associated_data(packet, associated), text);
    sign(keys->signer, &keys->cursor, (struct bytes){packet, size}, unix_time);
    keys->full_packets += size >= MIN_PATH_PACKET;
}

/* Decrypts a fresh packet, but leaves it to `mark_received` to record it. */
static bool peek(SessionKeys *keys, s64 n, struct bytes associated, struct bytes sealed, u8 *text,
                 double monotonic)
{
    return monotonic < keys->ends && n < REJECT_AFTER_PACKETS && is_fresh(&keys->window, n) &&
           sealed.size >= GCM_TAG && gcm_open(keys->receive_key, n, associated, sealed, text);
}

static void mark_received(SessionKeys *keys, s64 n, double monotonic)
{
    record(&keys->window, n);
    keys->heard_at = monotonic;
}

static int keys_init(SessionKeys *self, PyObject *arguments)
{
    struct bytes header, send_key, receive_key;
    Signer *signer;

    if (!PyArg_ParseTuple(arguments, "O&O&(II)(O&O&)d(dd)", as_signer, &signer, as_bytes, &header,
                          &self->local_index, &self->peer_index, as_bytes, &send_key, as_bytes,
                          &receive_key, &self->ends, &self->last_sent.monotonic,
                          &self->last_sent.unix_time) ||
        !copy_exactly(self->header, APNA_HEADER, header) ||
        !copy_exactly(self->send_key, GCM_KEY, send_key) ||
        !copy_exactly(self->receive_key, GCM_KEY, receive_key))
        return -1;
    HOLD(self->signer, signer);
    self->window.highest = -1;
    self->heard_at = self->permit_until = -INFINITY;
    return 0;
}

static void wipe(SessionKeys *keys)
{
    forget_key(keys->send_key);
    forget_key(keys->receive_key);
    keys->ends = keys->permit_until = -INFINITY;
    keys->sent = REJECT_AFTER_PACKETS;
}

static void keys_free(SessionKeys *self)
{
    wipe(self);
    Py_XDECREF(self->signer);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *keys_close(SessionKeys *self, PyObject *arguments)
{
    wipe(self);
    Py_RETURN_NONE;
}

static PyObject *keys_skip_nonces(SessionKeys *self, PyObject *arguments)
{
    struct now now;

    if (!PyArg_ParseTuple(arguments, "(dd)", &now.monotonic, &now.unix_time))
        return NULL;
    return PyBool_FromLong(skip_nonces(self, now));
}

static bool can_encrypt(const SessionKeys *keys, size_t frames)
{
    return require(keys->signer && (u64)keys->sent < REJECT_AFTER_PACKETS,
                   "the session has no nonce left") &&
           require(frames <= MAX_SIZE - DATA_OVERHEAD, "the frames do not fit in a packet");
}

static PyObject *keys_seal(SessionKeys *self, PyObject *arguments)
{
    u8 packet[MAX_SIZE + SLACK];
    struct bytes frames;
    double unix_time;

    if (!PyArg_ParseTuple(arguments, "O&d", as_bytes, &frames, &unix_time) ||
        !can_encrypt(self, frames.size))
        return NULL;
    memcpy(packet + FRAMES_AT, frames.data, frames.size);
    seal(self, packet, frames.size, unix_time);
    return new_bytes(packet, padded_size(frames.size));
}

static PyObject *keys_encrypt(SessionKeys *self, PyObject *arguments)
{
    struct bytes frames, associated;
    u8 buffer[MAX_SIZE];

    if (!PyArg_ParseTuple(arguments, "O&O&", as_bytes, &frames, as_bytes, &associated) ||
        !can_encrypt(self, frames.size))
        return NULL;
    struct bytes text = {buffer, padded_size(frames.size) - DATA_OVERHEAD};

    memset(mempcpy(buffer, frames.data, frames.size), 0, text.size - frames.size);
    gcm_seal(self->send_key, self->sent++, associated, text);
    self->full_packets += DATA_OVERHEAD + text.size >= MIN_PATH_PACKET;
    return new_bytes(buffer, text.size + GCM_TAG);
}

static PyObject *keys_decrypt(SessionKeys *self, PyObject *arguments)
{
    struct bytes sealed, associated;
    u8 text[MAX_SIZE];
    double monotonic;
    s64 n;

    if (!PyArg_ParseTuple(arguments, "LO&O&d", &n, as_bytes, &sealed, as_bytes, &associated,
                          &monotonic))
        return NULL;
    if (!self->signer || !peek(self, n, associated, sealed, text, monotonic))
        Py_RETURN_NONE;
    mark_received(self, n, monotonic);
    return new_bytes(text, sealed.size - GCM_TAG);
}

static PyObject *keys_is_fresh(SessionKeys *self, PyObject *arguments)
{
    s64 n;

    return PyArg_ParseTuple(arguments, "L", &n) ? PyBool_FromLong(is_fresh(&self->window, n))
                                                : NULL;
}

static PyMethodDef keys_methods[] = {
    METHOD(keys, skip_nonces),
    METHOD(keys, seal),
    METHOD(keys, encrypt),
    METHOD(keys, decrypt),
    METHOD(keys, is_fresh),
    METHOD(keys, close),
    {0},
};

static PyMemberDef keys_members[] = {
    {"local_index", T_UINT, offsetof(SessionKeys, local_index), READONLY},
    {"highest_received", T_LONGLONG, offsetof(SessionKeys, window.highest), READONLY},
    {"sent_at", T_DOUBLE, offsetof(SessionKeys, last_sent.monotonic), READONLY},
    MEMBER(SessionKeys, sent, T_LONGLONG),
    MEMBER(SessionKeys, full_packets, T_LONGLONG),
    MEMBER(SessionKeys, ends, T_DOUBLE),
    MEMBER(SessionKeys, heard_at, T_DOUBLE),
    MEMBER(SessionKeys, permit_until, T_DOUBLE),
    MEMBER(SessionKeys, permit_full_packets, T_LONGLONG),
    MEMBER(SessionKeys, permit_size, T_USHORT),
    MEMBER(SessionKeys, connection_id, T_ULONGLONG),
    {0},
};

CLASS(SessionKeys, keys_init, .tp_dealloc = (destructor)keys_free, .tp_methods = keys_methods,
      .tp_members = keys_members);

/* A converter for PyArg_ParseTuple. */
static int as_session(PyObject *object, SessionKeys **keys)
{
    *keys = (SessionKeys *)object;
    return require(PyObject_TypeCheck(object, &SessionKeys_type) && (*keys)->signer,
                   "a session is required");
}
