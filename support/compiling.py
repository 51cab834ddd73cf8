"""The compiled build: which modules, which flags, and whether to compile at all.

Environment:

PYBAYES_USE_CYTHON  yes, no or auto (the default: compile if Cython and a C compiler work)
PYBAYES_PROFILE     yes makes compiled functions visible to cProfile
"""

import os
import platform
import sys
import tempfile
from pathlib import Path
from typing import Any

from setuptools import Distribution, Extension
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

PACKAGE = Path("pybayes")
KERNELS = PACKAGE / "wrappers" / "kernels"

DIRECTIVES = {
    "language_level": 3,
    "annotation_typing": False,  # C types come from the .pxd alone
    "nonecheck": True,  # an object whose __init__ never ran must raise, not crash
    "auto_pickle": False,  # Cython's own pickles would not open in the pure build
    "binding": False,
    "embedsignature": True,
    "embedsignature.format": "clinic",
}

# A kernel vectorised by hand needs its constant loops unrolled, and no more of -O3's slow work.
BY_HAND = ["-O2", "-fpeel-loops", "-fno-tree-vectorize", "--param=max-completely-peeled-insns=400"]
KERNEL_LEVELS = {"kalman": BY_HAND, "square_root": BY_HAND}


def setting(name: str, choices: tuple[str, ...]) -> str:
    """Return an environment setting; the first choice is the default."""
    value = os.environ.get(name, "").lower() or choices[0]
    if value not in choices:
        sys.exit(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def find_extensions() -> list[Extension]:
    """One extension for each .pxd: from the .pyx twin if there is one, else from the .py."""
    extensions = []
    for pxd in sorted(PACKAGE.rglob("*.pxd")):
        if pxd.stem != "__init__":
            twin = pxd.with_suffix(".pyx")
            source = twin if twin.exists() else pxd.with_suffix(".py")
            extensions.append(Extension(".".join(pxd.with_suffix("").parts), [source.as_posix()]))
    # The twins are the slowest to compile, so they start first.
    return sorted(extensions, key=lambda extension: not is_twin(extension))


def is_twin(extension: Extension) -> bool:
    return extension.name.startswith("pybayes.wrappers.")


def is_hot(extension: Extension) -> bool:
    return is_twin(extension) or extension.name in ("pybayes._state", "pybayes.filters.kalman")


def included_files(source: Path) -> set[Path]:
    """`source` and the kernel headers that it includes, directly or not."""
    found = {source}
    for line in source.read_text(encoding="utf-8").splitlines():
        if line.startswith(('#include "', 'cdef extern from "')):
            header = KERNELS / line.split('"')[1]
            if header.exists():
                found |= included_files(header)
    return found


class BuildExtensions(build_ext):
    """Cythonize and compile on all cores, redoing only what changed."""

    def build_extensions(self) -> None:
        import numpy
        from Cython.Build import cythonize

        self.parallel = self.parallel or os.cpu_count()
        profile = setting("PYBAYES_PROFILE", ("no", "yes")) == "yes"
        directives = {**DIRECTIVES, "profile": profile}
        stamp = Path(self.build_temp, "settings.txt")
        settings = repr((directives, numpy.__version__, os.environ.get("CFLAGS")))
        if stamp.exists() and stamp.read_text() != settings:
            self.force = self.compiler.force = True

        generated = cythonize(
            self.extensions,
            build_dir=self.build_temp,
            compiler_directives=directives,
            cache=os.environ.get("CYTHON_CACHE_DIR", False),  # shared between checkouts
            force=self.force,
            nthreads=self.parallel if sys.platform == "linux" else 0,  # needs fork
        )
        sources = {extension.name: extension.sources for extension in generated}
        for extension in self.extensions:
            extension.depends = [str(path) for path in included_files(Path(extension.sources[0]))]
            extension.sources = sources[extension.name]
            extension.include_dirs = [numpy.get_include(), str(KERNELS)]
            extension.define_macros = [("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")]
            if len(self.vector_paths()) > 1:
                extension.define_macros.append(("PB_HAVE_AVX2", "1"))
            # Code that mostly calls CPython gains nothing from -O2 and compiles twice as slowly.
            extension.extra_compile_args = self.flags("-O2" if is_hot(extension) else "-O1")
        super().build_extensions()
        stamp.write_text(settings)

    def build_extension(self, extension: Extension) -> None:
        """Link the twin `_x.pyx` with `kernels/x.c`, compiled once for each vector path."""
        kernel = KERNELS / f"{extension.name.rpartition('._')[2]}.c"
        if is_twin(extension) and kernel.exists():
            paths = self.vector_paths().items()
            extension.extra_objects = [self.compile_kernel(kernel, *path) for path in paths]
            extension.depends += extension.extra_objects
        super().build_extension(extension)

    def compile_kernel(self, source: Path, path: str, flags: list[str]) -> str:
        folder = str(Path(self.build_temp, path))
        target = Path(self.compiler.object_filenames([str(source)], output_dir=folder)[0])
        edited = max(file.stat().st_mtime for file in included_files(source))
        if self.force or not target.exists() or target.stat().st_mtime < edited:
            level = KERNEL_LEVELS.get(source.stem, ["-O3"])
            self.compiler.compile(
                [str(source)],
                output_dir=folder,
                macros=[("PB_PATH", path)],
                extra_postargs=self.flags(*level, "-fno-math-errno", "-Wno-psabi", *flags),
            )
        return str(target)

    def vector_paths(self) -> dict[str, list[str]]:
        """Compiler flags by name of vector path; `kernels/dispatch.h` picks one at run time."""
        paths: dict[str, list[str]] = {"generic": []}
        if self.compiler.compiler_type != "msvc" and platform.machine() in ("x86_64", "AMD64"):
            paths["avx2"] = ["-mavx2", "-mfma"]
        return paths

    def flags(self, *flags: str) -> list[str]:
        if self.compiler.compiler_type == "msvc":
            return []
        # Debug information doubles the build time; it is there for those who ask in CFLAGS.
        return [*flags] if "-g" in os.environ.get("CFLAGS", "").split() else [*flags, "-g0"]


def obstacle() -> str | None:
    """Say why nothing can be compiled here, after trying a tiny extension."""
    try:
        import Cython.Build  # noqa: F401
    except ImportError:
        return "Cython is not installed"
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "probe.c")
        source.write_text("#include <Python.h>\nPyMODINIT_FUNC PyInit_probe(void) { return 0; }\n")
        command = build_ext(Distribution({"ext_modules": [Extension("probe", [str(source)])]}))
        command.build_lib = command.build_temp = folder
        try:
            command.ensure_finalized()
            command.run()
        except (BaseError, CCompilerError, OSError) as error:
            return f"no C compiler works with Python's headers ({error})"
    return None


def build_options() -> dict[str, Any]:
    """Arguments for `setup`: every extension, or none."""
    choice = setting("PYBAYES_USE_CYTHON", ("auto", "yes", "no"))
    if choice == "no":
        return {}
    if choice == "auto" and (reason := obstacle()):
        print(f"PyBayes: {reason}; building the slower pure Python package.", file=sys.stderr)
        return {}
    return {"ext_modules": find_extensions(), "cmdclass": {"build_ext": BuildExtensions}}
