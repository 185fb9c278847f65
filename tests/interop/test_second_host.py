"""A host that knows only the wire-format page talks to a real one."""

import ast
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.support.labs import NAME, Sockets, run_on, running

SECOND_HOST = Path(__file__).with_name("second_host.py")


def printed(lab, node, *command):
    done = run_on(lab, node, *command)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_it_bootstraps_gets_an_ephid_and_exchanges_data():
    messages = ["odd", "even", "large " * 150 + "end"]
    with running() as lab, Sockets(lab) as sockets, ThreadPoolExecutor() as threads:
        lab["client"].stop()  # the second host takes its machine
        server = sockets.listener(socket.SOCK_DGRAM)
        invitation = printed(lab, "router-a", "apnactl", "subscriber", "add", "stranger")
        certificate = printed(lab, "server", "apnactl", "host", "publish", NAME)

        def serve():
            heard = None
            while heard != messages[-1].encode():
                heard, sender = server.recvfrom(2048)
                server.sendto(heard.upper(), sender)

        served = threads.submit(serve)
        arguments = invitation, certificate, server.getsockname()[1], *messages
        answers = printed(lab, "client", sys.executable, "-I", SECOND_HOST, *arguments)
        served.result()
    assert answers.splitlines() == [message.upper() for message in messages]


def test_it_imports_only_the_standard_library_and_cryptography():
    modules = set()
    for node in ast.walk(ast.parse(SECOND_HOST.read_text())):
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            modules.add("." * node.level + (node.module or ""))
    packages = {module.partition(".")[0] for module in modules}
    assert packages - sys.stdlib_module_names == {"cryptography", "nacl", "noise"}
    assert "importlib" not in packages
