"""Whether to compile at all, and what the build leaves for the installed package to read.

Environment:

PYBAYES_USE_CYTHON  yes, no or auto (the default: compile if Cython and a C compiler work)
PYBAYES_PROFILE     yes makes compiled functions visible to cProfile
"""

import contextlib
import json
import os
import sys
import tempfile
import zlib
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

from compiling import KERNELS, PACKAGE, BuildExtensions, find_extensions, setting
from setuptools import Distribution, Extension
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py
from setuptools.errors import BaseError, CCompilerError

RECORD = PACKAGE / "_build.json"  # read by pybayes/_core/config.py


def find_obstacle() -> str | None:
    """Say why nothing can be compiled here, after trying a tiny extension."""
    try:
        import Cython.Build  # noqa: F401
    except ImportError:
        return "Cython was not installed"
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "probe.c")
        source.write_text("#include <Python.h>\nPyMODINIT_FUNC PyInit_probe(void) { return 0; }\n")
        command = build_ext(Distribution({"ext_modules": [Extension("probe", [str(source)])]}))
        command.build_lib = command.build_temp = folder
        try:
            command.ensure_finalized()
            command.run()
        except (BaseError, CCompilerError, OSError) as error:
            print(f"PyBayes: a trial compilation failed: {error}", file=sys.stderr)
            return "no C compiler worked with Python's headers"
    return None


def announce(message: str) -> None:
    """Print a message, on the terminal too if an installer such as pip swallows our output."""
    print(message, file=sys.stderr)
    if not sys.stderr.isatty():
        device = "CON" if os.name == "nt" else "/dev/tty"
        with contextlib.suppress(OSError), open(device, "w") as terminal:
            print(f"\n{message}", file=terminal)


def write_record(root: Path, **record: Any) -> None:
    (root / RECORD).write_text(json.dumps(record, indent=1, sort_keys=True), encoding="utf-8")


class BuildAndRecord(BuildExtensions):
    """Compile, and note from which sources, so that an import notices later edits."""

    def run(self) -> None:
        sources = [Path(extension.sources[0]) for extension in self.extensions]
        sources += [*PACKAGE.rglob("*.pxd"), *KERNELS.glob("*.[ch]")]
        checksums = {
            source.relative_to(PACKAGE).as_posix(): zlib.crc32(source.read_bytes())
            for source in sources
        }
        super().run()
        write_record(Path() if self.inplace else Path(self.build_lib), sources=checksums)

    def get_output_mapping(self) -> dict[str, str]:
        record = {str(self.build_lib / RECORD): str(RECORD)} if self.inplace else {}
        return {**super().get_output_mapping(), **record}

    def get_outputs(self) -> list[str]:
        return sorted({*super().get_outputs(), str(self.build_lib / RECORD)})


class CopySources(build_py):
    """Copy the sources, and clear away what an earlier build left that would now be wrong."""

    obstacle: str | None = None

    def run(self) -> None:
        super().run()
        root = Path() if self.editable_mode else Path(self.build_lib)
        for file in list((root / PACKAGE).rglob("*.*")):
            if file.is_file() and self.is_left_over(file.relative_to(root)):
                file.unlink()
        if self.obstacle:
            announce(f"PyBayes: {self.obstacle}; building the slower pure Python package.")
            write_record(root, obstacle=self.obstacle)

    def find_data_files(self, package: str, src_dir: str) -> list[str]:
        """Leave out the record of an in-place build, which is not about this one."""
        return [file for file in super().find_data_files(package, src_dir) if Path(file) != RECORD]

    def is_left_over(self, file: Path) -> bool:
        compiling = self.distribution.has_ext_modules()
        if file.name.endswith(tuple(EXTENSION_SUFFIXES)):
            return not (compiling and file.with_name(f"{file.name.split('.')[0]}.pxd").exists())
        if file == RECORD:
            return not compiling
        return file.suffix != ".pyc" and not file.exists()


def build_options() -> dict[str, Any]:
    """Arguments for `setup`: every extension, or none."""
    choice = setting("PYBAYES_USE_CYTHON", ("auto", "yes", "no"))
    CopySources.obstacle = find_obstacle() if choice == "auto" else None
    if choice == "no" or CopySources.obstacle:
        return {"cmdclass": {"build_py": CopySources}}
    commands = {"build_py": CopySources, "build_ext": BuildAndRecord}
    return {"ext_modules": find_extensions(), "cmdclass": commands}
