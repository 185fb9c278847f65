"""The compiled program is used again only while it is what BCC would make."""

import os

import pytest
from msgspec.structs import replace

from apnactl.router.plan import TableSizes
from apnactl.router.program import compiled, compiler
from apnactl.router.program.compiled import CompileCache, CompiledProgram
from benchmarks.router.testbed import install, router_bed
from tests.support.router_network import RouterNetwork

ENTRY = CompiledProgram(b"GPL", {"program": bytes(8)}, {}, {})


def test_a_second_start_loads_the_same_program_and_other_tables_are_compiled_anew(monkeypatch):
    def entries():
        return {path.stat().st_ino for path in (bed.config.run_dir / "compiled").iterdir()}

    def picture(datapath):
        programs = {it.name: it.verified_instructions for it in datapath.programs.values()}
        return programs, {name: it.kind for name, it in datapath.maps.items()}

    monkeypatch.delenv(compiled.VARIABLE)
    with router_bed(TableSizes(hosts=16, replay_sets=64)) as bed:
        w, (first,) = RouterNetwork(bed), entries()
        station = w.station()
        assert w.verdict(w.egress(station)) == "forwarded"

        w.router = install(bed.config, w.store)
        assert entries() == {first}  # a compilation would have replaced it
        assert picture(w.router.datapath) == picture(bed.router.datapath)
        assert w.verdict(w.egress(station)) == "forwarded"
        assert w.router.datapath.counters()["egress", "forwarded"] == 2
        assert w.verdict(w.egress(w.revoked(station))) == "revoked"  # by the new tables

        larger = replace(bed.config, tables=replace(bed.config.tables, hosts=32))
        assert install(larger, w.store).datapath.maps["host_info"].capacity == 32
        assert len(entries()) == 2


@pytest.mark.parametrize(
    ("owner", "name"), [(compiler, "router_source"), (compiler.import_bcc(), "__version__")]
)
def test_another_source_or_bcc_has_another_entry(tmp_path, monkeypatch, owner, name):
    def cache():
        job = {"defines": {}, "programs": [], "maps": [], "inherit": []}
        return CompileCache(tmp_path, compiler._inputs(job))

    cache().put(ENTRY)
    assert cache().get() == ENTRY
    monkeypatch.setattr(owner, name, str)
    assert cache().get() is None


@pytest.mark.parametrize(
    "spoil",
    [
        lambda it: it.chmod(0o720),
        lambda it: it.chmod(0o1703),
        lambda it: os.chown(it, 65534, 0),
        lambda it: it.symlink_to(it.rename(it.with_name("moved"))),
    ],
    ids=["group", "others", "owner", "link"],
)
def test_a_directory_that_is_not_roots_alone_is_neither_read_nor_written(tmp_path, spoil):
    directory = tmp_path / "cache"
    CompileCache(directory, [1]).put(ENTRY)
    assert CompileCache(directory, [1]).get() == ENTRY
    spoil(directory)
    CompileCache(directory, [2]).put(ENTRY)
    assert (CompileCache(directory, [1]).get(), len(list(directory.iterdir()))) == (None, 1)


def test_a_damaged_entry_is_not_used(tmp_path):
    CompileCache(tmp_path, []).put(ENTRY)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes().replace(bytes(8), b"\1" * 8))
    assert CompileCache(tmp_path, []).get() is None


def test_only_so_many_are_kept(tmp_path):
    (tmp_path / "other").touch()
    for number in range(40):
        CompileCache(tmp_path, [number]).put(ENTRY)
    assert len(list(tmp_path.iterdir())) == 32 + 1
    assert (tmp_path / "other").exists()
