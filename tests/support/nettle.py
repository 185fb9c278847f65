"""Calls Nettle's UMAC-64, an implementation that shares no code with ours."""

import ctypes


def umac64(key, nonce, message):
    nettle = ctypes.CDLL("libnettle.so.8")
    context, tag = (ctypes.c_uint64 * 1024)(), ctypes.create_string_buffer(8)
    nettle.nettle_umac64_set_key(context, key)
    nettle.nettle_umac64_set_nonce(context, ctypes.c_size_t(len(nonce)), nonce)
    nettle.nettle_umac64_update(context, ctypes.c_size_t(len(message)), message)
    nettle.nettle_umac64_digest(context, ctypes.c_size_t(len(tag)), tag)
    return tag.raw
