"""A minimal APNA host, written from docs/wire-format.md alone.

It shows that the page is enough, so it must use nothing from `apnactl` or from the other tests. It
only calls: GRE in UDP, SipHash, one session and one UDP flow, with no renewal, rekeying or NAT.

    python second_host.py INVITATION CERTIFICATE PORT MESSAGE...

sends each message to the server's port and prints each answer.
"""

import base64
import secrets
import socket
import struct
import sys
import time
import zlib
from collections import namedtuple

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from nacl.bindings import crypto_shorthash_siphash24 as siphash
from nacl.public import PrivateKey
from nacl.signing import SigningKey, VerifyKey
from noise.connection import Keypair, NoiseConnection

GRE, GRE_PORT = bytes.fromhex("000088b5"), 4754
HEADER = struct.Struct(">BBHxxBBII4s4s16s16s8s8s")
INIT, RESP, DATA, CTRL = 1, 2, 3, 6
KIND_DATA, KIND_SERVE = 2, 4
ISSUE, DESCRIPTOR = 1, 6
IP, PING, PONG = 1, 3, 4
BY_INVITATION, SIPHASH, UDP = 1, 1, 17
TRIES, PATIENCE = 10, 1.0

Certificate = namedtuple("Certificate", "raw kind key_set aid ephid expiry dh_key")
Packet = namedtuple("Packet", "header type source payload")


def require(condition, what):
    if not condition:
        raise ValueError(f"expected {what}")


def label(text):
    return text.encode() + b"\0"


def kdf(key, info, size):
    return HKDF(SHA256(), size, None, info).derive(key)


def certificate(raw):
    require(len(raw) == 172 and raw[0] == 1, "a certificate of version 1")
    return Certificate(raw, *struct.unpack_from(">xBBx4s16sI32s", raw))


def associated_data(header):
    return header[0:2] + header[16:56]


def frame(type_, arg, body):
    return struct.pack(">BBH", type_, arg, len(body)) + body


def frames(data):
    while data and data[0] != 0:
        type_, arg, size = struct.unpack_from(">BBH", data)
        require(4 + size <= len(data), "a frame that fits its packet")
        yield type_, arg, data[4 : 4 + size]
        data = data[4 + size :]


def initiator(static, remote, prologue):
    noise = NoiseConnection.from_name(b"Noise_IK_25519_AESGCM_SHA256")
    noise.set_as_initiator()
    noise.set_keypair_from_private_bytes(Keypair.STATIC, bytes(static))
    noise.set_keypair_from_public_bytes(Keypair.REMOTE_STATIC, remote)
    noise.set_prologue(prologue)
    noise.start_handshake()
    return noise


def datagrams(sock):
    """What arrives before it is time to try again."""
    deadline = time.monotonic() + PATIENCE
    while (left := deadline - time.monotonic()) > 0:
        sock.settimeout(left)
        try:
            yield sock.recv(65535)
        except TimeoutError:
            return


class Host:
    def __init__(self, invitation):
        raw = base64.b32decode(invitation.removeprefix("apna1-").upper())
        address, port, registry_key, token, crc = struct.unpack(">4sH32s18sI", raw)
        require(crc == zlib.crc32(raw[:-4]), "an intact invitation")
        self.registry = socket.inet_ntoa(address), port
        self.sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.sock.bind(("", 0))
        self.counters = {}
        self.bootstrap(registry_key, token)

    def step(self, number, message):
        for _ in range(TRIES):
            self.sock.sendto(bytes([1, number]) + message, self.registry)
            for datagram in datagrams(self.sock):
                if datagram[:2] == bytes([1, number + 1]):
                    return datagram[2:]
        raise TimeoutError(f"no answer to bootstrap step {number}")

    def bootstrap(self, registry_key, token):
        noise = initiator(PrivateKey.generate(), registry_key, label("APNA1 bootstrap"))
        noise.read_message(self.step(1, noise.write_message()))
        request = struct.pack(">BHBH", 0, self.sock.getsockname()[1], BY_INVITATION, len(token))
        request += token + struct.pack(">BH", 1, SIPHASH)
        grant = noise.decrypt(self.step(3, noise.encrypt(request)))
        require(grant[0] == 0, f"to be admitted, but the status is {grant[0]}")
        fields = struct.unpack_from(">xx32s2sxxIH4s4s16s4x172s", grant)
        k_ha, mac_alg, seconds, milliseconds, self.aid, router, self.control, service = fields
        self.skew = seconds + milliseconds / 1000 - time.time()
        self.router = socket.inet_ntoa(router), GRE_PORT
        self.management = certificate(service)
        self.mac_key = kdf(k_ha, label("APNA1 mac") + mac_alg, 16)
        self.hop_key = kdf(k_ha, label("APNA1 down"), 16)
        self.up = AESGCM(kdf(k_ha, label("APNA1 ctrl up"), 32))
        self.down = AESGCM(kdf(k_ha, label("APNA1 ctrl down"), 32))

    def now(self):
        return int(time.time() + self.skew)

    def send(self, type_, ephid, peer, seal):
        """Send the payload that `seal` makes from the header, whose length is not known yet."""
        ctr = self.counters[ephid] = (self.counters.get(ephid, secrets.randbits(32)) + 1) % 2**32
        rest = (0, 0, self.now(), ctr, self.aid, peer.aid, ephid, peer.ephid, bytes(8), bytes(8))
        payload = seal(HEADER.pack(1, type_, 0, *rest))
        packet = bytearray(HEADER.pack(1, type_, HEADER.size + len(payload), *rest) + payload)
        packet[56:64] = siphash(bytes(packet), self.mac_key)
        packet[6] = 64
        self.sock.sendto(GRE + packet, self.router)

    def packets(self, type_, ephid):
        for datagram in datagrams(self.sock):
            header, payload = datagram[4:76], datagram[76:]
            tag = siphash(header[:6] + b"\0" + header[7:64], self.hop_key)
            if datagram[:4] != GRE or not secrets.compare_digest(tag, header[64:]):
                continue
            require(int.from_bytes(header[2:4]) == len(datagram) - 4, "the lengths to match")
            if header[:2] == bytes([1, type_]) and header[40:56] == ephid:
                yield Packet(header, type_, (header[16:20], header[24:40]), payload)

    def request(self, op, body):
        id_ = secrets.token_bytes(4)

        def seal(header):
            nonce = secrets.token_bytes(12)
            plain = bytes([op, 0, 0, 0]) + id_ + bytes(4) + body
            return nonce + self.up.encrypt(nonce, plain, associated_data(header))

        for _ in range(TRIES):
            self.send(CTRL, self.control, self.management, seal)
            for header, _, _, payload in self.packets(CTRL, self.control):
                reply = self.down.decrypt(payload[:12], payload[12:], associated_data(header))
                if reply[0] == op | 0x80 and reply[4:8] == id_ and reply[1] != 3:
                    require(reply[1] == 0, f"op {op} to be done, but the status is {reply[1]}")
                    return reply[12:]
        raise TimeoutError(f"no answer to op {op}")

    def verified(self, raw):
        cert = certificate(raw)
        descriptor = self.request(DESCRIPTOR, cert.aid)
        VerifyKey(descriptor[24:56]).verify(label("APNA1 as") + descriptor[:-64], descriptor[-64:])
        require(descriptor[4:8] == cert.aid, "the descriptor that was asked for")
        key_sets = struct.iter_unpack(">B7xI32s32x", descriptor[56 : 56 + 76 * descriptor[3]])
        keys = {id_: key for id_, not_after, key in key_sets if self.now() < not_after}
        VerifyKey(keys[cert.key_set]).verify(label("APNA1 cert") + raw[:108], raw[108:])
        require(self.now() < cert.expiry, "a certificate that has not expired")
        return cert

    def issue(self):
        key = PrivateKey.generate()
        keys = bytes(key.public_key) + bytes(SigningKey.generate().verify_key)
        return key, self.verified(self.request(ISSUE, bytes([KIND_DATA, 0, 1]) + keys))


class Session:
    def __init__(self, host, called):
        self.host = host
        self.key, self.own = host.issue()
        self.port = 1024 + secrets.randbelow(65536 - 1024)
        self.n = 0
        self.seen = set()
        require(any(self.call(called) for _ in range(TRIES)), "a RESP")

    def call(self, called):
        self.index = secrets.token_bytes(4)

        def seal(header):
            prologue = label("APNA1 session") + header[16:56] + called.raw
            self.noise = initiator(self.key, called.dh_key, prologue)
            hello = self.own.raw + self.index + self.host.now().to_bytes(4) + bytes(16)
            return bytes(self.noise.write_message(hello))

        self.host.send(INIT, self.own.ephid, called, seal)
        for packet in self.host.packets(RESP, self.own.ephid):
            if packet.payload[:4] == self.index:
                hello = bytes(self.noise.read_message(packet.payload[4:]))
                self.peer, self.peer_index = self.host.verified(hello[:172]), hello[172:176]
                require(packet.source == (self.peer.aid, self.peer.ephid), "the sender's own")
                require(self.peer.aid == called.aid, "an answer from the AS that was called")
                require(self.peer.kind == KIND_SERVE, "an answer from a SERVE EphID")
                # The library has no call for explicit nonces and associated data.
                self.sending = AESGCM(self.noise.noise_protocol.cipher_state_encrypt.k)
                self.receiving = AESGCM(self.noise.noise_protocol.cipher_state_decrypt.k)
                return True
        return False

    def send(self, plain):
        start = self.peer_index + self.n.to_bytes(4)
        self.n += 1

        def seal(header):
            nonce = bytes(8) + start[4:]
            return start + self.sending.encrypt(nonce, plain, associated_data(header) + start)

        self.host.send(DATA, self.own.ephid, self.peer, seal)

    def frames(self):
        for header, _, source, payload in self.host.packets(DATA, self.own.ephid):
            index, n = payload[:4], payload[4:8]
            if (index, source) != (self.index, (self.peer.aid, self.peer.ephid)) or n in self.seen:
                continue
            bound = associated_data(header) + payload[:8]
            plain = self.receiving.decrypt(bytes(8) + n, payload[8:], bound)
            self.seen.add(n)
            yield from frames(plain)

    def confirm(self):
        id_ = secrets.token_bytes(4)
        for _ in range(TRIES):
            self.send(frame(PING, 0, id_))
            if (PONG, 0, id_) in self.frames():
                return
        raise TimeoutError("no PONG")

    def exchange(self, port, data):
        for _ in range(TRIES):
            self.send(frame(IP, UDP, struct.pack(">4H", self.port, port, 8 + len(data), 0) + data))
            for type_, arg, body in self.frames():
                if (type_, arg, body[:4]) == (IP, UDP, struct.pack(">HH", port, self.port)):
                    require(checksum_holds(body), "the checksum for all-zero addresses")
                    return body[8:]
        raise TimeoutError(f"no answer from port {port}")


def checksum_holds(segment):
    # A one's complement sum of 16-bit words is the whole number modulo 0xFFFF.
    total = UDP + len(segment) + int.from_bytes(segment + bytes(len(segment) % 2))
    return segment[6:8] == bytes(2) or total % 0xFFFF == 0


def main(invitation, text, port, *messages):
    host = Host(invitation)
    session = Session(host, host.verified(base64.b64decode(text.removeprefix("v=apna1 "))))
    session.confirm()
    for message in messages:
        print(session.exchange(int(port), message.encode()).decode())


if __name__ == "__main__":
    main(*sys.argv[1:])
