"""Where `wire.json` came from: the wire format written out plainly, with nothing from apnactl.

Noise is the `noiseprotocol` package's, and X25519 and Ed25519 are OpenSSL's where apnactl uses
libsodium's. The vectors are frozen: this may add to them, and never change one.
"""

import base64
import hmac
import json
import zlib
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from nacl.bindings import crypto_shorthash_siphash24
from noise.connection import Keypair, NoiseConnection

TIME = 1_800_000_000
EXPIRES = TIME + 900
AID_A, AID_B = bytes([203, 0, 113, 1]), bytes([203, 0, 113, 5])
AA = bytes(15) + b"\1"


def secret(number):
    return bytes(range(number, number + 32))


def u16(value):
    return value.to_bytes(2)


def u32(value):
    return value.to_bytes(4)


def kdf(key, info, size):
    pseudorandom, block, out = hmac.digest(bytes(32), key, "sha256"), b"", b""
    for counter in (1, 2):
        block = hmac.digest(pseudorandom, block + info + bytes([counter]), "sha256")
        out += block
    return out[:size]


def aes(key, block):
    return Cipher(algorithms.AES(key), modes.ECB()).encryptor().update(block)


def x_public(number):
    return X25519PrivateKey.from_private_bytes(secret(number)).public_key().public_bytes_raw()


def ed_public(number):
    return Ed25519PrivateKey.from_private_bytes(secret(number)).public_key().public_bytes_raw()


def sign(number, message):
    return Ed25519PrivateKey.from_private_bytes(secret(number)).sign(message)


def ephid(kind, hid, iv):
    keys = kdf(secret(1), b"APNA1 ephid\0", 48)
    plain = u32(kind << 28 | hid) + u32(EXPIRES)
    pad = aes(keys[:16], u32(iv) + bytes(12))
    body = bytes(a ^ b for a, b in zip(plain, pad[:8], strict=True)) + u32(iv)
    return body + aes(keys[16:32], body + bytes(4))[:4]


def certificate(kind, aid, subject, keys):
    body = bytes([1, kind, 7, 0]) + aid + subject + u32(EXPIRES)
    body += x_public(keys) + ed_public(keys + 1) + AA
    return body + sign(2, b"APNA1 cert\0" + body)


def descriptor(aid, extensions=b""):
    body = bytes([1, 1, 1, 1]) + aid + u32(64496) + u32(3) + u32(TIME + 86400) + u16(1468)
    body += u16(len(extensions)) + ed_public(3)
    body += bytes([7, 0, 0, 0]) + u32(TIME - 60) + u32(TIME + 86400) + ed_public(2) + x_public(4)
    body += certificate(3, aid, AA, 10) + extensions
    return body + sign(3, b"APNA1 as\0" + body)


def noise_pair(prologue, initiator_static, responder_static):
    ends = [NoiseConnection.from_name(b"Noise_IK_25519_AESGCM_SHA256") for _ in range(2)]
    ends[0].set_as_initiator()
    ends[0].set_keypair_from_public_bytes(Keypair.REMOTE_STATIC, x_public(responder_static))
    ends[1].set_as_responder()
    for end, static, ephemeral in zip(
        ends, (initiator_static, responder_static), (40, 41), strict=True
    ):
        end.set_prologue(prologue)
        end.set_keypair_from_private_bytes(Keypair.STATIC, secret(static))
        end.set_keypair_from_private_bytes(Keypair.EPHEMERAL, secret(ephemeral))
        end.start_handshake()
    return ends


def say(speaker, listener, payload):
    message = bytes(speaker.write_message(payload))
    listener.read_message(message)
    return message


CLIENT, CONTROL = ephid(2, 0x1234567, 0x40000001), ephid(1, 0x1234567, 0x40000002)
PUBLISHED, SERVING, MS = (ephid(kind, 99, 0x40000000 + kind) for kind in (3, 4, 5))
CERTIFICATES = {
    "client": certificate(2, AID_A, CLIENT, 20),
    "published": certificate(3, AID_B, PUBLISHED, 22),
    "serving": certificate(4, AID_B, SERVING, 24),
    "ms": certificate(5, AID_A, MS, 26),
}
FRAMES = bytes([1, 17]) + u16(5) + b"hello" + bytes([3, 0]) + u16(4) + b"ping"
TOKEN = bytes(range(100, 116))


def session():
    prologue = b"APNA1 session\0" + AID_A + AID_B + CLIENT + PUBLISHED + CERTIFICATES["published"]
    client, server = noise_pair(prologue, 20, 22)
    init = say(client, server, CERTIFICATES["client"] + u32(0x11111111) + u32(TIME) + bytes(16))
    answer = CERTIFICATES["serving"] + u32(0x22222222) + bytes(4) + TOKEN
    resp = u32(0x11111111) + say(server, client, answer)

    def data(end, addressing, index, n):
        prefix = u32(index) + u32(n)
        associated = b"\1\3" + addressing + prefix
        return prefix + end.noise_protocol.cipher_state_encrypt.encrypt_with_ad(associated, FRAMES)

    def once(end, n):
        token = aes(secret(60)[:16], bytes(12) + u32(n))[:8]
        associated = b"\1\4" + AID_A + AID_B + secret(61)[:16] + SERVING + token
        return token + end.noise_protocol.cipher_state_encrypt.encrypt_with_ad(associated, FRAMES)

    early = CERTIFICATES["client"] + u32(1) + u32(TIME) + bytes(16) + FRAMES
    up, down = AID_A + AID_B + CLIENT + SERVING, AID_B + AID_A + SERVING + CLIENT
    return {
        "init": init,
        "resp": resp,
        "frames": FRAMES,
        "token": TOKEN,
        "client_data_0": data(client, up, 0x22222222, 0),
        "client_data_1": data(client, up, 0x22222222, 1),
        "server_data_0": data(server, down, 0x11111111, 0),
        "client_data_ot_2": once(client, 2),
        "early_init": say(*noise_pair(prologue, 20, 22), early),
    }


def packet(payload):
    def build(hops, keysel, mac=bytes(8), hop_tag=bytes(8)):
        head = b"\1\3" + u16(72 + len(payload)) + bytes([0, 0, hops, keysel]) + u32(TIME)
        return head + u32(0xDEADBEEF) + AID_A + AID_B + CLIENT + SERVING + mac + hop_tag + payload

    mac = crypto_shorthash_siphash24(build(0, 0), kdf(secret(5), b"APNA1 mac\0" + u16(1), 16))
    theirs = X25519PrivateKey.from_private_bytes(secret(6)).public_key()
    shared = X25519PrivateKey.from_private_bytes(secret(4)).exchange(theirs)
    pair = kdf(shared, b"APNA1 pair\0" + AID_A + AID_B + x_public(4) + x_public(6), 16)
    down = kdf(secret(5), b"APNA1 down\0", 16)

    def tagged(key, keysel):
        return build(64, keysel, mac, crypto_shorthash_siphash24(build(0, keysel, mac)[:64], key))

    def in_ipv4(protocol, body):
        head = b"\x45\0" + u16(20 + len(body)) + b"\0\0\x40\0\x40" + bytes([protocol])
        words = head + AID_A + AID_B
        total = sum(int.from_bytes(words[at : at + 2]) for at in range(0, 18, 2))
        return head + u16(~(total + (total >> 16)) & 0xFFFF) + AID_A + AID_B + body

    between = tagged(pair, 0x72)
    gre = b"\0\0\x88\xb5" + between
    port = 0xC000 | int.from_bytes(CLIENT[-2:]) & 0x3FFF
    signed = b"APNA1 shutoff\0" + CERTIFICATES["serving"] + build(0, 0, mac)
    return {
        "from_host": build(64, 0, mac),
        "pair_key": pair,
        "between_ases": between,
        "to_host": tagged(down, 0),
        "in_gre": in_ipv4(47, gre),
        "in_udp": in_ipv4(17, u16(port) + u16(4754) + u16(8 + len(gre)) + u16(0) + gre),
        "too_big": bytes([3, 4, 0, 0]) + u32(1300) + build(0, 0, mac)[:72],
        "shutoff_request": CERTIFICATES["serving"] + sign(25, signed) + build(0, 0, mac),
    }


LEASE = CONTROL + u32(EXPIRES) + CERTIFICATES["ms"] * 2


def bootstrap():
    host, registry = noise_pair(b"APNA1 bootstrap\0", 30, 31)
    request = b"\1" + u16(40000) + b"\1" + u16(18) + secret(50)[:18] + b"\2" + u16(2) + u16(1)
    grant = b"\0\1" + secret(5) + u16(1) + u16(1468) + u32(TIME) + u16(250) + AID_A
    grant += bytes([198, 51, 100, 1]) + LEASE
    invitation = bytes([198, 51, 100, 1]) + u16(9755) + x_public(31) + secret(50)[:18]
    return {
        "step1": b"\1\1" + say(host, registry, b""),
        "step2": b"\1\2" + say(registry, host, b""),
        "step3": b"\1\3" + host.encrypt(request),
        "step4": b"\1\4" + registry.encrypt(grant),
        "invitation": b"apna1-"
        + base64.b32encode(invitation + u32(zlib.crc32(invitation))).lower(),
    }


def control():
    def sealed(direction, op, body):
        key, nonce = kdf(secret(5), b"APNA1 ctrl %s\0" % direction, 32), bytes(range(12))
        ends = CONTROL + MS if direction == b"up" else MS + CONTROL
        plain = bytes([op, 0]) + u16(250) + u32(77) + u32(TIME) + body
        return nonce + AESGCM(key).encrypt(nonce, plain, b"\1\6" + AID_A * 2 + ends)

    return {
        "issue": sealed(b"up", 1, bytes([2, 0, 1]) + x_public(20) + ed_public(21)),
        "issue_reply": sealed(b"down", 0x81, CERTIFICATES["client"]),
        "renew_reply": sealed(b"down", 0x85, LEASE),
        "notice": sealed(b"down", 7, b"\1" + CLIENT + AID_B + SERVING),
    }


def vectors():
    whole = bytes([1, 17]) + u16(1100) + bytes(n % 251 for n in range(1100))
    pieces = [u32(9) + bytes([n, 2]) + whole[1024 * n : 1024 * (n + 1)] for n in range(2)]
    groups = {
        "ephid": {"client": CLIENT, "control": CONTROL},
        "certificate": CERTIFICATES,
        "descriptor": {
            "a": descriptor(AID_A),
            "b": descriptor(AID_B),
            "with_extension": descriptor(AID_A, u16(999) + u16(3) + b"new"),
        },
        "session": session(),
        "fragments": {
            "whole": whole,
            "pieces": b"".join(b"\2\0" + u16(len(p)) + p for p in pieces),
        },
        "packet": packet(session()["client_data_0"]),
        "bootstrap": bootstrap(),
        "control": control(),
    }
    return {name: {k: v.hex() for k, v in group.items()} for name, group in groups.items()}


if __name__ == "__main__":
    Path(__file__).with_name("wire.json").write_text(json.dumps(vectors(), indent=2) + "\n")
