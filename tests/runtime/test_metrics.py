import asyncio
import contextlib
import socket
import threading

import prometheus_client
import pytest

from apnactl.errors import UserError
from apnactl.runtime import metrics
from apnactl.runtime.config import ListenAddress


@pytest.fixture
def address(monkeypatch):
    monkeypatch.setattr(metrics, "REGISTRY", prometheus_client.CollectorRegistry())
    with socket.create_server(("127.0.0.1", 0)) as free:
        return ListenAddress(f"127.0.0.1:{free.getsockname()[1]}")


async def exchange(address, request):
    reader, writer = await asyncio.open_connection(*address.pair)
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        writer.write(request.encode())
        return (await reader.read()).decode()
    return ""


def answer_to(address, request, problems=list):
    async def scenario():
        async with metrics.serving(address, problems):
            return await exchange(address, request)

    return asyncio.run(scenario())


@pytest.mark.parametrize(
    ("line", "problems", "status", "ending"),
    [
        ("GET /healthz", [], 200, "\r\n\r\nok\n"),
        ("GET /healthz?verbose", ["a", "b"], 503, "\r\n\r\na\nb\n"),
        ("HEAD /healthz", ["a"], 503, "Content-Length: 2\r\n\r\n"),
        ("GET /metrics", ["a", "b"], 200, "apna_problems 2.0\n"),
        ("GET /", [], 404, "try /metrics or /healthz\n"),
        ("POST /metrics", [], 405, "\r\n\r\n"),
    ],
)
def test_each_request_gets_its_status_and_body(address, line, problems, status, ending):
    answer = answer_to(address, f"{line} HTTP/1.1\r\n\r\n", lambda: problems)
    assert int(answer.split()[1]) == status
    assert answer.endswith(ending)


@pytest.mark.parametrize("path", ["/metrics", "/healthz"])
def test_readings_are_taken_on_the_event_loop(address, path):
    threads = []

    def problems():
        threads.append(threading.current_thread())
        return []

    answer_to(address, f"GET {path} HTTP/1.1\r\n\r\n", problems)
    assert set(threads) == {threading.current_thread()}


def test_a_failing_check_is_logged(address, caplog):
    assert " 500 " in answer_to(address, "GET /healthz HTTP/1.1\r\n\r\n", lambda: 1 / 0)
    assert "ZeroDivisionError" in caplog.text


def test_an_oversized_request_is_dropped_silently(address, capfd):
    assert answer_to(address, f"GET /healthz HTTP/1.1\r\nX: {'a' * 8192}\r\n\r\n") == ""
    assert capfd.readouterr().err == ""


def test_idle_clients_fill_the_server_only_until_their_time_is_up(address, monkeypatch):
    monkeypatch.setattr(metrics, "_MAX_CLIENTS", 1)
    monkeypatch.setattr(metrics, "_TIMEOUT", 1)
    request = "GET /healthz HTTP/1.1\r\n\r\n"

    async def scenario():
        async with metrics.serving(address, list), asyncio.timeout(30):
            idle, writer = await asyncio.open_connection(*address.pair)
            with contextlib.closing(writer):
                assert await exchange(address, request) == ""
                assert await idle.read() == b""
                while not (answer := await exchange(address, request)):
                    pass  # the idle client's thread has yet to end
                return answer

    assert asyncio.run(scenario()).endswith("ok\n")


def test_an_address_in_use_is_explained(address):
    with socket.create_server(address.pair), pytest.raises(UserError, match="cannot serve metrics"):
        answer_to(address, "")
