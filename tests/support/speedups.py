"""Calls a C function and its Python reference, which must agree."""

from apnactl import _speedups


def both(name, *arguments):
    outcomes = []
    for function in (_speedups.REFERENCES[name], getattr(_speedups.NATIVE, name)):
        try:
            outcomes.append(function(*arguments))
        except ValueError:
            outcomes.append(ValueError)
    assert outcomes[0] == outcomes[1]
    return outcomes[0]
