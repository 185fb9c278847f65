/* AES from OpenSSL's libcrypto.
 *
 * A context takes about a kilobyte, so sessions hold only their keys. Each thread has one context
 * for each use, and loads a key into it when the key differs from the last. */
#pragma once
#include "common.h"
#include <openssl/crypto.h>
#include <openssl/evp.h>

enum { AES_BLOCK = 16, GCM_KEY = 32, GCM_NONCE = 12, GCM_TAG = 16 };

struct aes {
    EVP_CIPHER_CTX *context;
    u8 key[GCM_KEY];
};

static __thread struct aes sealing, opening, padding;

/* libcrypto fails here only without memory. Going on could send plaintext, so the process ends. */
static void insist(bool succeeded)
{
    if (!succeeded)
        Py_FatalError("libcrypto cannot run AES");
}

static EVP_CIPHER_CTX *keyed(struct aes *aes, const EVP_CIPHER *cipher, const u8 *key, size_t size)
{
    bool is_new = !aes->context;

    if (is_new)
        insist((aes->context = EVP_CIPHER_CTX_new()));
    if (is_new || CRYPTO_memcmp(aes->key, key, size)) {
        insist(EVP_CipherInit_ex(aes->context, is_new ? cipher : NULL, NULL, key, NULL,
                                 aes != &opening));
        memcpy(aes->key, key, size);
    }
    return aes->context;
}

static void encrypt_block(const u8 *key, u8 *block)
{
    int size;

    insist(EVP_EncryptUpdate(keyed(&padding, EVP_aes_128_ecb(), key, AES_BLOCK), block, &size,
                             block, AES_BLOCK));
}

static EVP_CIPHER_CTX *run_gcm(struct aes *aes, const u8 *key, u64 n, struct bytes associated,
                               struct bytes text, u8 *output)
{
    EVP_CIPHER_CTX *context = keyed(aes, EVP_aes_256_gcm(), key, GCM_KEY);
    u8 nonce[GCM_NONCE];
    int size;

    write_number(nonce, GCM_NONCE, n);
    insist(EVP_CipherInit_ex(context, NULL, NULL, NULL, nonce, -1) &&
           EVP_CipherUpdate(context, NULL, &size, associated.data, associated.size) &&
           EVP_CipherUpdate(context, output, &size, text.data, text.size));
    return context;
}

/* Encrypts in place, and writes the tag after the text. */
static void gcm_seal(const u8 *key, u64 n, struct bytes associated, struct bytes text)
{
    EVP_CIPHER_CTX *context = run_gcm(&sealing, key, n, associated, text, text.data);
    u8 *tag = text.data + text.size;
    int size;

    insist(EVP_CipherFinal_ex(context, tag, &size) &&
           EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_GET_TAG, GCM_TAG, tag));
}

/* `sealed` ends with its tag. */
static bool gcm_open(const u8 *key, u64 n, struct bytes associated, struct bytes sealed, u8 *text)
{
    sealed.size -= GCM_TAG;
    EVP_CIPHER_CTX *context = run_gcm(&opening, key, n, associated, sealed, text);
    int size;

    insist(EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_SET_TAG, GCM_TAG, sealed.data + sealed.size));
    return EVP_CipherFinal_ex(context, text, &size) > 0;
}

/* Wipes a session's key, and this thread's copies of it. */
static void forget_key(u8 *key)
{
    static const u8 none[GCM_KEY];

    if (sealing.context && !CRYPTO_memcmp(sealing.key, key, GCM_KEY))
        keyed(&sealing, NULL, none, GCM_KEY);
    if (opening.context && !CRYPTO_memcmp(opening.key, key, GCM_KEY))
        keyed(&opening, NULL, none, GCM_KEY);
    OPENSSL_cleanse(key, GCM_KEY);
}
