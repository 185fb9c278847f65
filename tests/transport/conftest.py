import pytest

from tests.support.memory import Conversation


@pytest.fixture
def call():
    return Conversation()


@pytest.fixture
def talking():
    call = Conversation().dial()
    call.say(b"hello")
    call.answer(b"hi")
    return call
