"""Compiles the XDP program with BCC, loads it, and pins it with its maps.

This runs as a short-lived process, because LLVM would leave over 100 MB in the daemon.
"""

import ctypes
import errno
import importlib.machinery
import importlib.util
import json
import os
import re
import sys
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import Any

from apnactl.router.program import bpf, compiled
from apnactl.router.program.compiled import CompileCache, CompiledProgram
from apnactl.runtime.shipped import shipped

NO_BCC = 3  # exit status

_INCLUDE = re.compile(r'#include "(.+)"')
_SYSTEM_PACKAGES = ("lib/python3/dist-packages", "lib*/python3*/site-packages")


@cache
def import_bcc() -> Any:
    """Imports the distribution's BCC, without adding its other packages to our path."""
    system = [str(path) for pattern in _SYSTEM_PACKAGES for path in Path("/usr").glob(pattern)]
    spec = importlib.machinery.PathFinder.find_spec("bcc", system)
    if spec is None or spec.loader is None:
        raise ImportError("no package named bcc is installed under /usr")
    module = sys.modules["bcc"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _with_headers(path: Path, seen: set[Path]) -> Iterator[str]:
    """Yields the source with headers inlined, as BCC rewrites map calls only in the main file."""
    seen.add(path)
    yield f'#line 1 "{path.name}"'
    for number, line in enumerate(path.read_text().splitlines(), 1):
        include = _INCLUDE.fullmatch(line)
        if include and (header := path.with_name(include[1])) not in seen:
            yield from _with_headers(header, seen)
            yield f'#line {number + 1} "{path.name}"'
        else:
            yield "" if include or line == "#pragma once" else line


def router_source() -> str:
    return "\n".join(_with_headers(shipped("xdp") / "router.c", set()))


def compile_router(defines: dict[str, int], inherited: dict[str, Path]) -> Any:
    """Compiles the router. The pinned maps in `inherited` replace the new ones of their names."""
    module = compile_text(router_source(), defines)
    # BCC's own BPF_TABLE_PINNED opens a map by its id, which takes CAP_SYS_ADMIN.
    for name, path in inherited.items():
        os.dup2(bpf.Map.pinned_at(path).fd, module[name].map_fd)
    _forget_page_types(module)
    return module


def _forget_page_types(module: Any) -> None:
    """Makes `umac_keys` anew, from a pattern without BTF like the pages that the daemon adds.

    Linux 6.1 refuses such a page if the pattern has BTF, as all of BCC's maps do.
    """
    table, pattern = (bpf.Map(module[name].map_fd) for name in ("umac_keys", "umac_page"))
    with (
        closing(bpf.Map.create(pattern.kind)) as plain,
        closing(bpf.Map.create(table.kind, plain.fd)) as replacement,
    ):
        os.dup2(replacement.fd, table.fd)


def compile_text(source: str, defines: dict[str, int]) -> Any:
    os.environ["BCC_KERNEL_SOURCE"] = str(shipped("xdp") / "stub")
    flags = [f"-D{name}={value}" for name, value in defines.items()]
    return import_bcc().BPF(
        text=source.encode(), cflags=[*flags, "-DFOR_BPF", "-Wall", "-fno-strict-aliasing"]
    )


def load(module: Any, name: str) -> bpf.Program:
    """Loads a program, for frames of any size, which BCC's own loader cannot ask for."""
    try:
        return bpf.Program.load(name, _code_of(module, name), _licence_of(module))
    except OSError as error:
        if error.errno == errno.E2BIG:  # for which BCC names a limit that has long been lifted
            cause = f"the verifier of Linux {os.uname().release} gave up on {name} as too complex"
            raise RuntimeError(cause) from error
        if not bpf.is_tracer(name):
            module.load_func(name, module.XDP)  # which prints the verifier's reason
        raise


def _code_of(module: Any, name: str) -> bytes:
    lib, function = import_bcc().lib, (module.module, name.encode())
    return ctypes.string_at(lib.bpf_function_start(*function), lib.bpf_function_size(*function))


def _licence_of(module: Any) -> bytes:
    return bytes(import_bcc().lib.bpf_module_license(module.module))


def _inputs(job: dict[str, Any]) -> Iterator[object]:
    """Yields everything that the compiled instructions and maps depend on."""
    yield router_source(), job["defines"], job["programs"], sorted(job["maps"] + job["inherit"])
    yield import_bcc().__version__, os.uname().release, os.cpu_count()
    # A distribution can patch BCC or LLVM and keep their versions.
    libraries = re.findall(r"/.*/lib(?:bcc|LLVM|clang).*", Path("/proc/self/maps").read_text())
    yield [(it, Path(it).stat().st_mtime_ns) for it in sorted(set(libraries))]
    own = Path(__file__), Path(compiled.__file__), *sorted(shipped("xdp").glob("stub/**/*.h"))
    yield [path.read_bytes() for path in own]


def _load(job: dict[str, Any], inherited: dict[str, Path]) -> dict[str, int]:
    """Returns the file descriptors of the programs and the maps."""
    kept = CompileCache(Path(os.environ.get(compiled.VARIABLE) or job["cache"]), _inputs(job))
    if earlier := kept.get():
        with suppress(OSError):  # BCC will say why
            return earlier.load(inherited)
    module = compile_router(job["defines"], inherited)
    programs = {}
    for name in job["programs"]:
        with compiled.optional_if_tracer(name):
            programs[name] = load(module, name).fd
    maps = {name: module[name].map_fd for name in job["maps"] + job["inherit"]}
    code = {name: _code_of(module, name) for name in job["programs"]}
    kept.put(CompiledProgram.of(_licence_of(module), code, maps, module["umac_page"].map_fd))
    return programs | maps


def _held_open(directory: str) -> Path:
    """Opens the directory, and returns a path that keeps referring to that very directory.

    If our daemon is killed and its successor recreates the directory, we do not write into the new
    one.
    """
    return Path(f"/proc/self/fd/{os.open(directory, os.O_PATH)}")


def main() -> None:
    job = json.load(sys.stdin)
    directory = _held_open(job["directory"])
    inherited = {name: directory / name for name in job["inherit"]}
    try:
        import_bcc()
    except (ImportError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(NO_BCC)
    try:
        loaded = _load(job, inherited)
        for name in loaded.keys() - inherited.keys():
            bpf.pin(loaded[name], directory / name)
    except Exception as error:  # noqa: BLE001 - BCC raises nothing more specific
        sys.exit(str(error))


if __name__ == "__main__":
    main()
