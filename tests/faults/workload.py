"""Enrolments, new flows and shutoffs that go on in `every_daemon`, and what was acknowledged."""

import socket
import threading
import time
from contextlib import ExitStack
from functools import partial

import dns.exception

from apnactl.errors import UserError
from apnactl.lab.probes import ask
from apnactl.lab.waiting import eventually
from benchmarks.ms_hosts import route_addresses
from tests.faults.newcomers import Newcomer
from tests.support.labs import NAME, Sockets, assert_flowing, repeating, resolved

SUBSCRIBER_OF = {"client": "ap", "laptop": "gateway"}  # as whom router-a knows each caller


class Activity:
    """One step, again and again. A daemon that is down may make it fail, but not go wrong."""

    def __init__(self, step, period):
        self.done, self.failures = 0, []
        self.began = threading.Event()
        self.seconds = 0  # that the last success took
        self._step, self._period = step, period

    def __call__(self, number):
        self.began.set()
        began = time.monotonic()
        try:
            self._step(number)
        except (OSError, UserError, dns.exception.Timeout) as error:
            self.failures.append(repr(error))
        else:
            self.done, self.seconds = self.done + 1, time.monotonic() - began
        time.sleep(max(began + self._period - time.monotonic(), 0))


class Workload(ExitStack):
    def __init__(self, lab, period, patience, places):
        """After `places` newcomers at a provider, the same ones enrol again with new keys."""
        super().__init__()
        self.newcomers = {}
        self.shutoffs = []  # each is a subscriber of router-a, and its EphID
        self._lab, self._patience, self._places = lab, patience, places
        steps = {}
        for node, provider in (("gateway", "router-a"), ("client", "ap")):
            route_addresses(lab[node], lab[provider])
            steps[f"enrolments at {provider}"] = partial(self._enrol, lab[node], lab[provider])
        for caller in SUBSCRIBER_OF:
            steps[f"flows from {caller}"] = partial(self._call, caller)
            steps[f"shutoffs of {caller}"] = partial(self._shut_off, caller)
        self.activities = {name: Activity(step, period) for name, step in steps.items()}

    def __enter__(self):
        for activity in self.activities.values():
            self.enter_context(repeating(activity, 0))
        return self

    def wait_for_progress(self):
        before = {name: it.done for name, it in self.activities.items()}
        for name, activity in self.activities.items():
            try:
                eventually(lambda it=activity, name=name: it.done > before[name], timeout=90)
            except TimeoutError:
                raise AssertionError(f"{name} have stopped: {activity.failures[-3:]}") from None

    def _enrol(self, node, provider, number):
        place = number % self._places
        newcomer = self.newcomers.setdefault(
            (provider.name, place), Newcomer(place, node, provider)
        )
        newcomer.invite()
        newcomer.bootstrap(self._patience)

    def _call(self, caller, _):
        with Sockets(self._lab) as sockets:
            assert_flowing(self._connected(sockets, caller))

    def _shut_off(self, caller, _):
        with Sockets(self._lab) as sockets:
            port = self._connected(sockets, caller)[1].getsockname()[1]
            flows = [it for it in ask(self._lab["server"], "flows") if it["local_port"] == port]
            if not flows:
                raise ConnectionResetError
            stopped = ask(self._lab["server"], "shutoff", flow_id=flows[-1]["id"])
            self.shutoffs.append((SUBSCRIBER_OF[caller], bytes.fromhex(stopped["peer_ephid"])))

    def _connected(self, sockets, caller):
        listener, near = (
            sockets.listener(socket.SOCK_STREAM),
            sockets.on(caller, socket.SOCK_STREAM),
        )
        listener.settimeout(self._patience)
        near.settimeout(self._patience)
        for address in resolved(self._lab[caller], NAME, timeout=self._patience):
            near.connect((address, listener.getsockname()[1]))
            far = sockets.enter_context(listener.accept()[0])
            far.settimeout(self._patience)
            return near, far
        raise UserError(f"{NAME} has no address", "See the log")
