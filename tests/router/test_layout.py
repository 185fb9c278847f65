"""What C and Python both declare is the same."""

import pytest

from apnactl.crypto import aes, umac
from apnactl.router import census, layout
from apnactl.router.plan import TableSizes
from apnactl.router.program.compiler import compile_text, router_source

STRUCTS = {
    name.lower(): value for name, value in vars(layout).items() if isinstance(value, layout.Layout)
}


def claims():
    for struct, ours in STRUCTS.items():
        offset = 0
        for name, field in ours.fields.items():
            yield f"__builtin_offsetof(struct {struct}, {name}) == {offset}"
            offset += field.size
        yield f"sizeof(struct {struct}) == {ours.size}"
    yield f"APNA_MAX_LENGTH == {layout.MAX_LENGTH} && MAX_PORTS == {layout.MAX_PORTS}"
    for name in ("HAS_REVOCATIONS", "HAS_BLOCKS", "HAS_LIMIT", "IS_BLOCKED_CALL"):
        yield f"{name} == {getattr(layout, name)}"
    yield from (f"OF_{it.name} == {it.value}" for it in census.Of)
    yield f"UNTAGGED_PORTS == {layout.UNTAGGED_PORTS}"
    yield f"sizeof(struct umac_key) == {umac.SUBKEYS.size}"
    yield f"sizeof(struct replay_set) == {layout.REPLAY_SET_SIZE}"
    for names in (layout.verdicts(), layout.DIRECTIONS, [side.name for side in layout.Side]):
        yield from (f"{name.upper()} == {number}" for number, name in enumerate(names))


def compile_asserting(conditions):
    asserts = "".join(f'\n_Static_assert({claim}, "differs");' for claim in conditions)
    return compile_text(router_source() + asserts, TableSizes(hosts=1, replay_sets=1).defines)


def test_the_compiler_agrees_with_every_layout_and_constant():
    module = compile_asserting(claims())
    assert len(STRUCTS) == 27
    assert (
        (len(layout.verdicts()) + 1) * len(layout.DIRECTIONS)
        <= len(module[b"verdicts"])
        == layout.COUNTERS
    )


def test_it_would_not_agree_with_a_wrong_one():
    with pytest.raises(Exception, match="Failed to compile"):
        compile_asserting([f"sizeof(struct host) == {layout.HOST.size + 1}"])


def test_the_key_schedule_is_that_of_fips_197():
    schedule = aes.expand_key(bytes.fromhex("2b7e151628aed2a6abf7158809cf4f3c"))
    assert schedule[-16:].hex() == "d014f9a8c9ee2589e13f0cc8b6630ca6"
