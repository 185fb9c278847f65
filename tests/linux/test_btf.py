"""The offsets of the kernel's fields, checked against structures that its ABI fixes."""

from apnactl.linux import btf


def test_fields_are_found_within_unions_and_a_structure_that_is_absent_is_left_out():
    found = btf.structures({"iphdr", "ethhdr", "no_such_structure"})
    assert found.keys() == {"iphdr", "ethhdr"}
    assert found["ethhdr"] == (14, {"h_dest": 0, "h_source": 6, "h_proto": 12})
    assert (found["iphdr"].offsets["ttl"], found["iphdr"].offsets["daddr"]) == (8, 16)
