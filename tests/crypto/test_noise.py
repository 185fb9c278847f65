"""Our Noise against the independent `noiseprotocol` package, in both roles."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from noise.connection import Keypair, NoiseConnection

from apnactl._speedups import NATIVE, REFERENCES
from apnactl.crypto.noise import Initiation, Response
from apnactl.crypto.primitives import ExchangeKey
from apnactl.errors import ProtocolError

texts = st.binary(max_size=200)
STEPS = "mix_hash", "mix_key", "encrypt_and_hash", "decrypt_and_hash", "open"


def theirs(prologue, static, responder=None):
    end = NoiseConnection.from_name(b"Noise_IK_25519_AESGCM_SHA256")
    if responder:
        end.set_as_initiator()
        end.set_keypair_from_public_bytes(Keypair.REMOTE_STATIC, responder)
    else:
        end.set_as_responder()
    end.set_prologue(prologue)
    end.set_keypair_from_private_bytes(Keypair.STATIC, static.secret)
    end.start_handshake()
    return end


def assert_they_can_talk(ours, other, text):
    assert ours.handshake_hash == other.get_handshake_hash()
    for n in range(3):
        assert other.decrypt(ours.send.encrypt(n, text)) == text
        assert ours.receive.decrypt(n, other.encrypt(text)) == text


@given(texts, texts, texts)
def test_we_initiate(prologue, first, second):
    a, b = ExchangeKey.generate(), ExchangeKey.generate()
    initiation, other = Initiation(prologue, a, b.public, first), theirs(prologue, b)
    assert other.read_message(initiation.message) == first
    payload, transport = initiation.finish(bytes(other.write_message(second)))
    assert payload == second
    assert_they_can_talk(transport, other, first)


@given(texts, texts, texts)
def test_we_respond(prologue, first, second):
    a, b = ExchangeKey.generate(), ExchangeKey.generate()
    other = theirs(prologue, a, b.public)
    response = Response(prologue, b, bytes(other.write_message(first)))
    assert (response.initiator, response.payload) == (a.public, first)
    message, transport = response.finish(second)
    assert other.read_message(message) == second
    assert_they_can_talk(transport, other, first)


def test_no_byte_of_either_message_can_change_and_a_forgery_spoils_nothing():
    a, b = ExchangeKey.generate(), ExchangeKey.generate()
    initiation = Initiation(b"p", a, b.public, b"one")
    answer, _ = Response(b"p", b, initiation.message).finish(b"two")
    for read, message in (
        (lambda m: Response(b"p", b, m), initiation.message),
        (initiation.finish, answer),
    ):
        for at in range(len(message)):
            for wrong in (
                message[:at],
                message[:at] + bytes([message[at] ^ 1]) + message[at + 1 :],
            ):
                with pytest.raises(ProtocolError):
                    read(wrong)
    assert initiation.finish(answer)[0] == b"two"


def test_a_key_of_small_order_is_refused():
    with pytest.raises(ProtocolError, match="small order"):
        Response(b"", ExchangeKey.generate(), bytes(96))


@given(
    st.lists(st.tuples(st.sampled_from(STEPS), texts), max_size=12),
    st.binary(min_size=32, max_size=32),
)
def test_c_keeps_the_same_state_as_its_reference(steps, start):
    def run(kind):
        state, results = kind(start, start[::-1]), []
        for step, text in steps:
            if step == "open":
                peer = REFERENCES["SymmetricState"](state.hash, state.chaining_key)
                peer.mix_key(text)
                state.mix_key(text)
                assert state.decrypt_and_hash(peer.encrypt_and_hash(text)) == text
                continue
            try:
                results.append(getattr(state, step)(text))
            except ValueError as error:
                results.append(str(error))
        return results, state.hash, state.chaining_key, state.split()

    assert run(NATIVE.SymmetricState) == run(REFERENCES["SymmetricState"])
