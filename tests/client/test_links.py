import asyncio
import stat

import pytest

from apnactl.base.clock import Now
from apnactl.client import links as links_module
from apnactl.client.aa import AaRefusedError
from apnactl.client.links import FILE, REMEMBERED_FOR, Links
from apnactl.crypto.ephid import Kind
from apnactl.errors import UserError
from apnactl.wire.blocks import LinkRequest
from tests.support.memory import EPOCH, Certifier

OLD, NEW, OTHER = (Certifier(2).credential(Kind.RECEIVE, 10**7) for _ in range(3))
BOTH = [OLD.certificate, NEW.certificate]


class Server:
    def __init__(self, directory):
        self.directory, self.unix, self.failures, self.told = directory, EPOCH, [], []

    async def ask(self, aid, op, body):
        self.told.append((aid, LinkRequest.decode(body).certificates))
        if self.failures:
            raise self.failures.pop()

    def run(self, prepare):
        """Starts the agent's part anew, and returns the links that it sends until it is idle."""

        async def until_idle():
            links, idle = (
                Links(self.directory, self.ask, lambda: Now(0, self.unix)),
                asyncio.Event(),
            )
            prepare(links)
            wait = links._changed.wait

            async def waiting():
                if not self.failures:
                    idle.set()
                await wait()

            links._changed.wait = waiting
            task = asyncio.create_task(links.maintain())
            await idle.wait()
            task.cancel()

        self.told = []
        asyncio.run(until_idle())
        return self.told


@pytest.fixture
def server(tmp_path):
    return Server(tmp_path)


def shut_off_at_old(links):
    links.note_credentials("other.example", [OTHER])
    links.note_credentials("www.example", [OLD])
    links.note_shutoff(7, OLD.certificate)


def publish_new(links):
    links.note_credentials("other.example", [OTHER])
    links.note_credentials("www.example", [NEW])


def test_a_server_that_has_shut_nobody_off_sends_and_stores_nothing(server):
    assert server.run(lambda links: links.note_credentials("www.example", [NEW, OLD])) == []
    assert list(server.directory.iterdir()) == []


def test_the_next_certificate_is_linked_once_even_after_a_restart_with_a_new_hid(server):
    assert server.run(shut_off_at_old) == []
    assert stat.S_IMODE((server.directory / FILE).stat().st_mode) == 0o600
    assert server.run(publish_new) == [(7, BOTH)]
    assert server.run(publish_new) == []


def test_a_silent_aa_is_asked_again_and_one_that_refuses_is_not(server, monkeypatch):
    monkeypatch.setattr(links_module, "_FIRST_PAUSE", 0.001)
    server.run(shut_off_at_old)
    server.failures = [AaRefusedError("it refused", "Stop"), UserError("it is silent", "Wait")]
    assert server.run(publish_new) == [(7, BOTH)] * 2
    assert server.run(publish_new) == []


def test_an_as_is_forgotten_with_the_keys_that_were_kept_for_it(server):
    server.run(shut_off_at_old)
    server.unix += REMEMBERED_FOR + 1
    assert server.run(publish_new) == []
    assert "www.example" not in (server.directory / FILE).read_text()


def test_a_damaged_file_is_named_and_replaced(server, caplog):
    (server.directory / FILE).write_text("{")
    server.run(shut_off_at_old)
    assert f"{FILE} is damaged" in caplog.text
    assert server.run(publish_new) == [(7, BOTH)]


@pytest.mark.parametrize(
    "unfit",
    [Certifier(2).credential(Kind.RECEIVE, 5), Certifier(3).credential(Kind.RECEIVE, 10**7)],
    ids=["about to expire", "of an earlier AS"],
)
def test_a_certificate_for_which_the_aa_would_refuse_the_link_is_left_out(server, unfit):
    def prepare(links):
        links.note_credentials("www.example", [NEW, OLD, unfit])
        links.note_shutoff(7, NEW.certificate)

    assert server.run(prepare) == [(7, BOTH)]
