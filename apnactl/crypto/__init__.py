"""The cryptography of APNA, as pure functions of keys and bytes.

`primitives` wraps the libraries' X25519, Ed25519, AES-GCM and HKDF, and the other modules build on
it. `ephid` encrypts a host's HID into an EphID that only its AS can read. `mac` computes the packet
MAC, by which an AS authenticates its host, with SipHash or `umac`. It also computes the hop tag,
which authenticates a router. `noise` is the handshake of sessions and of the bootstrap. The XDP
program implements EphIDs and both tags again in C, with the tables that `aes` prepares.
"""
