"""Bootstraps that are never finished, from addresses that need not be the sender's."""

import itertools
import secrets
import struct

from apnactl.ap import config as ap_config
from apnactl.crypto.primitives import ExchangeKey
from apnactl.isp import config as as_config
from apnactl.isp.state import open_store
from apnactl.store.records import RegistryKey
from apnactl.wire.bootstrap import HostSide
from apnactl.wire.ipv4 import UDP, Datagram
from benchmarks.ms_hosts import ADDRESSES


def first_steps(provider, addresses):
    """Every fourth is junk, with the number of step 1 or 3. No address and port comes twice."""
    config = (ap_config if provider.role == "ap" else as_config).load(provider.config)
    with open_store(config) as store:
        key = ExchangeKey(store.require(RegistryKey).secret).public
    step1 = HostSide(ExchangeKey.generate(), key).step1
    junk = (bytes((1, step)) + secrets.token_bytes(96) for step in itertools.cycle((1, 3)))
    for number in itertools.count():
        payload = step1 if number % 4 else next(junk)
        port, source = 1024 + number % 64007, int(ADDRESSES[-2]) - number % addresses
        udp = struct.pack("!4H", port, config.registry_port, 8 + len(payload), 0)
        yield Datagram(source, int(config.inside_address), UDP, udp + payload)
