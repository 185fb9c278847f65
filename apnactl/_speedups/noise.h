/* `SymmetricState` of crypto/noise.py, with SHA-256 from libcrypto. */
#pragma once
#include "aes.h"

enum { HASH_SIZE = 32, HASH_BLOCK = 64, INNER_PAD = 0x36, OUTER_PAD = 0x5c };

typedef struct {
    PyObject ob_base;
    u8 hash[HASH_SIZE], chaining_key[HASH_SIZE], key[GCM_KEY];
    bool has_key;
} SymmetricState;

static __thread EVP_MD_CTX *hashing;

/* The digest may overwrite either input. */
static void hash_both(struct bytes first, struct bytes second, u8 *digest)
{
    const EVP_MD *algorithm = hashing ? NULL : EVP_sha256(); /* naming it again is slow */

    if (!(hashing || (hashing = EVP_MD_CTX_new())) ||
        !EVP_DigestInit_ex(hashing, algorithm, NULL) ||
        !EVP_DigestUpdate(hashing, first.data, first.size) ||
        !EVP_DigestUpdate(hashing, second.data, second.size) ||
        !EVP_DigestFinal_ex(hashing, digest, NULL))
        Py_FatalError("libcrypto cannot run SHA-256");
}

/* RFC 2104, for a key of HASH_SIZE. libcrypto's own HMAC spends most of its time on set-up. */
static void hmac(const u8 *key, struct bytes message, u8 *tag)
{
    u8 padded[HASH_BLOCK];

    for (int at = 0; at < HASH_BLOCK; at++)
        padded[at] = (at < HASH_SIZE ? key[at] : 0) ^ INNER_PAD;
    hash_both((struct bytes){padded, HASH_BLOCK}, message, tag);
    for (int at = 0; at < HASH_BLOCK; at++)
        padded[at] ^= INNER_PAD ^ OUTER_PAD;
    hash_both((struct bytes){padded, HASH_BLOCK}, (struct bytes){tag, HASH_SIZE}, tag);
    OPENSSL_cleanse(padded, sizeof(padded));
}

/* HKDF with two outputs. The first may overwrite the salt. */
static void two_keys(const u8 *salt, struct bytes secret, u8 *first, u8 *second)
{
    u8 extracted[HASH_SIZE], input[HASH_SIZE + 1] = {1};

    hmac(salt, secret, extracted);
    hmac(extracted, (struct bytes){input, 1}, first);
    *(u8 *)mempcpy(input, first, HASH_SIZE) = 2;
    hmac(extracted, (struct bytes){input, sizeof(input)}, second);
    OPENSSL_cleanse(extracted, sizeof(extracted));
    OPENSSL_cleanse(input, sizeof(input));
}

static struct bytes hash_of(SymmetricState *state)
{
    return (struct bytes){state->hash, HASH_SIZE};
}

static int noise_init(SymmetricState *self, PyObject *arguments)
{
    struct bytes hash, chaining_key;

    if (!PyArg_ParseTuple(arguments, "O&O&", as_bytes, &hash, as_bytes, &chaining_key) ||
        !copy_exactly(self->hash, HASH_SIZE, hash) ||
        !copy_exactly(self->chaining_key, HASH_SIZE, chaining_key))
        return -1;
    return 0;
}

static void noise_free(SymmetricState *self)
{
    OPENSSL_cleanse(self->chaining_key, HASH_SIZE);
    OPENSSL_cleanse(self->key, GCM_KEY);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *noise_mix_hash(SymmetricState *self, PyObject *arguments)
{
    struct bytes data;

    if (!PyArg_ParseTuple(arguments, "O&", as_bytes, &data))
        return NULL;
    hash_both(hash_of(self), data, self->hash);
    Py_RETURN_NONE;
}

static PyObject *noise_mix_key(SymmetricState *self, PyObject *arguments)
{
    struct bytes secret;

    if (!PyArg_ParseTuple(arguments, "O&", as_bytes, &secret))
        return NULL;
    two_keys(self->chaining_key, secret, self->chaining_key, self->key);
    self->has_key = true;
    Py_RETURN_NONE;
}

/* Parses the one argument of a method that uses the key, which no other call may use again. */
static bool take_key(SymmetricState *self, PyObject *arguments, struct bytes *text)
{
    if (!PyArg_ParseTuple(arguments, "O&", as_bytes, text) ||
        !require(self->has_key, "each encryption needs a new key"))
        return false;
    self->has_key = false;
    return true;
}

static PyObject *noise_encrypt_and_hash(SymmetricState *self, PyObject *arguments)
{
    struct bytes text;
    PyObject *sealed;

    if (!take_key(self, arguments, &text) || !(sealed = new_bytes(NULL, text.size + GCM_TAG)))
        return NULL;
    text.data = memcpy(bytes_of(sealed).data, text.data, text.size);
    gcm_seal(self->key, 0, hash_of(self), text);
    forget_key(self->key);
    hash_both(hash_of(self), bytes_of(sealed), self->hash);
    return sealed;
}

static PyObject *noise_decrypt_and_hash(SymmetricState *self, PyObject *arguments)
{
    struct bytes sealed;
    u8 text[MAX_SIZE];

    if (!take_key(self, arguments, &sealed))
        return NULL;
    bool is_authentic =
        sealed.size >= GCM_TAG && gcm_open(self->key, 0, hash_of(self), sealed, text);

    forget_key(self->key);
    if (!is_authentic)
        Py_RETURN_NONE;
    hash_both(hash_of(self), sealed, self->hash);
    return new_bytes(text, sealed.size - GCM_TAG);
}

static PyObject *noise_split(SymmetricState *self, PyObject *arguments)
{
    u8 keys[2][HASH_SIZE];

    two_keys(self->chaining_key, (struct bytes){self->hash, 0}, keys[0], keys[1]);
    PyObject *pair =
        Py_BuildValue("y#y#", keys[0], (Py_ssize_t)HASH_SIZE, keys[1], (Py_ssize_t)HASH_SIZE);

    OPENSSL_cleanse(keys, sizeof(keys));
    return pair;
}

static PyObject *noise_hash(SymmetricState *self, void *unused)
{
    return new_bytes(self->hash, HASH_SIZE);
}

static PyObject *noise_chaining_key(SymmetricState *self, void *unused)
{
    return new_bytes(self->chaining_key, HASH_SIZE);
}

static PyMethodDef noise_methods[] = {
    METHOD(noise, mix_hash),         METHOD(noise, mix_key), METHOD(noise, encrypt_and_hash),
    METHOD(noise, decrypt_and_hash), METHOD(noise, split),   {0},
};

static PyGetSetDef noise_attributes[] = {
    {"hash", (getter)noise_hash},
    {"chaining_key", (getter)noise_chaining_key},
    {0},
};

CLASS(SymmetricState, noise_init, .tp_dealloc = (destructor)noise_free, .tp_methods = noise_methods,
      .tp_getset = noise_attributes);
