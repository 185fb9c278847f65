"""Maps as bpf(2) defines them, in shapes that the router's own do not cover."""

import os
from contextlib import closing

import pytest

from apnactl.errors import UserError
from apnactl.router.program import bpf

PERCPU_ARRAY = 6


def test_each_cpus_value_is_padded_to_8_bytes():
    with closing(bpf.Map.create(bpf.MapKind(PERCPU_ARRAY, 4, 4, 1, 0, "narrow"))) as table:
        cpus = len(table.get(bytes(4))) // 8
        assert cpus >= os.cpu_count()
        values = b"".join((cpu + 1).to_bytes(4) + bytes(4) for cpu in range(cpus))
        assert table.put(bytes(4), values)
        assert list(table.items()) == [(bytes(4), values)]


def test_a_processor_whose_system_call_number_is_unknown_is_refused(monkeypatch):
    monkeypatch.setattr("platform.machine", lambda: "s390x")
    bpf._syscall_number.cache_clear()
    with pytest.raises(UserError, match=r"not known .* s390x"):
        bpf.Map.with_id(1)
