"""The two versions of the fast path, which must agree: the C extension and its reference."""

import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

from apnactl import _speedups
from apnactl.dataplane import forwarder  # noqa: F401
from apnactl.relay import forwarder as _  # noqa: F401 (the two imports fill REFERENCES)

ROOT = Path(_speedups.__file__).parents[2]
VERSIONS = {"c": _speedups.NATIVE, "python": SimpleNamespace(**_speedups.REFERENCES)}


def both(name, *arguments):
    """Calls a function in both versions, and returns their common result."""
    (result,) = alike(lambda version: [getattr(version, name)(*arguments)])
    return result


def alike(play, *arguments):
    """Runs a generator on both versions, and returns what they both yield."""
    in_c, in_python = (list(play(version, *arguments)) for version in VERSIONS.values())
    for step, (ours, reference) in enumerate(zip(in_c, in_python, strict=True)):
        assert ours == reference, f"the versions differ in result {step}"
    return in_c


def copy_sources(tree, *directories):
    for directory in ("xdp", *directories):
        ignored = shutil.ignore_patterns("*.so", "compatibility")
        shutil.copytree(ROOT / directory, tree / directory, ignore=ignored)


def build(tree, flags, monkeypatch):
    """Compiles the extension in a copy of the sources, as installing the package would."""
    monkeypatch.setenv("CFLAGS", flags)
    hook = runpy.run_path(ROOT / "scripts/hatch_build.py")["Extension"]
    hook.initialize(SimpleNamespace(root=tree), "", {"artifacts": []})
