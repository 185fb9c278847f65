"""Compiles the C extension while the package is built. Without a compiler the build goes on."""

import os
import runpy
import shlex
import subprocess
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Extension(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        library = f"apnactl/_speedups/_native{sysconfig.get_config_var('EXT_SUFFIX')}"
        Path(self.root, library).unlink(missing_ok=True)
        sources = runpy.run_path(f"{self.root}/apnactl/_speedups/sources.py")
        command = [
            *shlex.split(os.environ.get("CC", "cc")),
            *("-shared", "-fPIC", "-O3", "-fno-strict-aliasing", "-fstack-protector-strong"),
            *("-Wall", "-Wno-unknown-pragmas", "-I", sysconfig.get_path("include"), "-I", "xdp"),
            f"-DSOURCES={sources['checksum']()}",
            *shlex.split(os.environ.get("CFLAGS", "")),
            *("apnactl/_speedups/_native.c", "-o", library, "-lcrypto", "-lm"),
        ]
        try:
            subprocess.run(command, cwd=self.root, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"hosts will use the slower Python path: {error}")
        else:
            build_data["artifacts"].append(library)
            build_data.update(pure_python=False, infer_tag=True)
