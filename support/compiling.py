"""The compiled build: which modules, with which flags, and what to redo."""

import gc
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension
from setuptools.command.build_ext import build_ext

# Cython imports Pythran if it is there, as it is beside Debian's SciPy. Old releases of it load
# numpy.distutils, which patches the compiler classes in a way that breaks today's setuptools.
sys.modules.setdefault("pythran", None)

PACKAGE = Path("pybayes")
KERNELS = PACKAGE / "wrappers" / "kernels"
COMPILER_SETTINGS = ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS")

DIRECTIVES = {
    "language_level": 3,
    "annotation_typing": False,  # C types come from the .pxd alone
    "nonecheck": True,  # an object whose __init__ never ran must raise, not crash
    "auto_pickle": False,  # Cython's own pickles would not open in the pure build
    "binding": False,
    "emit_code_comments": False,
    "embedsignature": True,
    "embedsignature.format": "clinic",
}

# A kernel vectorised by hand needs its constant loops unrolled, and no more of -O3's slow work.
BY_HAND = ("bank", "kalman", "lanes", "square_root")
GCC_UNROLLING = ["-fpeel-loops", "--param=max-completely-peeled-insns=400"]
GCC_IDLE_PASSES = """
    code-hoisting crossjumping gcse ipa-icf partial-inlining rerun-cse-after-loop thread-jumps
    tree-bit-ccp tree-pre tree-tail-merge tree-vrp
"""
CLANG_UNROLLING = ["-mllvm", "-unroll-runtime=false"]
MSVC_FLAGS = {"-DPB_FALLBACK": "/DPB_FALLBACK", "-mavx2": "/arch:AVX2"}
# Code that mostly calls Python gains from -O1's inlining, but not from these slow passes of it.
GCC_SLOW_PASSES = """
    dse if-conversion if-conversion2 move-loop-invariants shrink-wrap ssa-phiopt thread-jumps
    tree-bit-ccp tree-ccp tree-ch tree-dominator-opts tree-dse tree-fre tree-loop-optimize tree-pta
    tree-reassoc tree-sink tree-slsr tree-sra
"""
GCC_QUICK = ["-ftrack-macro-expansion=0", "--param=ggc-min-heapsize=1000000", "-pipe"]
# Below -O2, Cython's inlined copies of CPython's routines only add code.
NO_SHORT_CUTS = """
    CYTHON_UNPACK_METHODS CYTHON_USE_DICT_VERSIONS CYTHON_USE_PYLIST_INTERNALS
    CYTHON_USE_PYLONG_INTERNALS CYTHON_USE_UNICODE_INTERNALS
"""

# Modules with loops of their own, or on the way of a step that takes a tenth of a microsecond.
PER_STEP = """
    _core.state filters.kalman wrappers._diffuse wrappers._kalman wrappers._linalg
    wrappers._linearized wrappers._native wrappers._nonlinear wrappers._numpy wrappers._propagate
"""
# The starts of the names of those on the way of a call that takes a few microseconds.
PER_CALL = """
    _core. filters._engine filters._term filters.gaussian filters.nonlinear filters.particle
    pdfs._rows pdfs.base pdfs.conditional_gauss pdfs.empirical_base pdfs.gauss sts.fitting
"""


def setting(name: str, choices: tuple[str, ...]) -> str:
    """Return an environment setting; the first choice is the default."""
    value = os.environ.get(name, "").lower() or choices[0]
    if value not in choices:
        sys.exit(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def asked_for(flag: str) -> bool:
    return flag in os.environ.get("CFLAGS", "").split()


def check_blas() -> None:
    """The twins pass 32-bit integers, which a 64-bit BLAS would misread."""
    import scipy.__config__

    libraries = getattr(scipy.__config__, "CONFIG", {}).get("Build Dependencies", {})
    if libraries.get("blas", {}).get("cython blas ilp64"):
        sys.exit(
            "PyBayes cannot be compiled against a SciPy whose Cython BLAS has 64-bit integers. "
            "Use a SciPy with 32-bit ones, as on PyPI, or set PYBAYES_USE_CYTHON=no."
        )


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


def optimisation(extension: Extension) -> str:
    """Each level takes twice as long to compile as the last, and only per-step code repays it."""
    name = extension.name.removeprefix("pybayes.")
    if name in PER_STEP.split():
        return "-O2"
    return "-O1" if is_twin(extension) or name.startswith(tuple(PER_CALL.split())) else "-O0"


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
        import Cython
        import numpy
        import scipy
        from Cython.Build import cythonize

        check_blas()
        self.parallel = self.parallel or os.cpu_count()
        self.is_clang = self.compiler.compiler_type == "unix" and "clang" in self.compiler_version()
        profile = setting("PYBAYES_PROFILE", ("no", "yes")) == "yes"
        directives = {**DIRECTIVES, "profile": profile}
        versions = [module.__version__ for module in (Cython, numpy, scipy)]
        if self.force or self.changed("cython", directives, versions):
            self.discard("*.c", "*.o", "python-O*")
        # A compiler cache gives the same code, so it is no reason to start again.
        tools = [os.environ.get(name, "").removeprefix("ccache ") for name in COMPILER_SETTINGS]
        if self.changed("compiler", tools):
            self.discard("*.o", "python-O*")

        gc.set_threshold(1_000_000)  # Cython would spend a third of its time in the collector
        generated = cythonize(
            self.extensions,
            build_dir=self.build_temp,
            compiler_directives=directives,
            cache=os.environ.get("CYTHON_CACHE_DIR", False),  # shared between checkouts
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
            level = "-O0" if asked_for("-O0") else optimisation(extension)
            if level != "-O2":
                extension.define_macros += [(name, "0") for name in NO_SHORT_CUTS.split()]
            extension.extra_compile_args = self.module_flags(level)
        super().build_extensions()

    def module_flags(self, level: str) -> list[str]:
        """For the C that Cython writes, whose warnings take long to find and help no one."""
        quiet = [] if asked_for("-Wall") else ["-Wno-all", "-w"]
        if self.is_clang or self.compiler.compiler_type != "unix":
            return self.flags(level, *quiet)
        slow = GCC_SLOW_PASSES.split() if level == "-O1" else []
        flags = self.flags(level, *quiet, *GCC_QUICK, *[f"-fno-{name}" for name in slow])
        return [*flags, *self.precompiled_python_h(level, flags)]

    def precompiled_python_h(self, level: str, flags: list[str]) -> list[str]:
        """Flags that spare each module the parsing of Python.h. GCC ignores an unfit copy."""
        if "ccache" in str(shutil.which(self.compiler.compiler_so[0])):
            return []  # it would stop caching
        header = Path(self.build_temp, f"python{level}.h")
        if not header.exists():
            header.write_text("#define PY_SSIZE_T_CLEAN\n#include <Python.h>\n", encoding="utf-8")
            folders = [f"-I{folder}" for folder in self.include_dirs]
            subprocess.run([*self.compiler.compiler_so, *folders, *flags, str(header)], check=False)
        return ["-include", str(header)]

    def compiler_version(self) -> str:
        command = [*self.compiler.compiler_so, "--version"]
        try:
            return subprocess.run(command, capture_output=True, text=True).stdout
        except OSError:
            return ""  # the first compilation reports a missing compiler

    def changed(self, topic: str, *settings: object) -> bool:
        """Note the settings, and tell whether an earlier build had others."""
        stamp = Path(self.build_temp, f"{topic}-settings.txt")
        earlier = stamp.read_text(encoding="utf-8") if stamp.exists() else None
        stamp.parent.mkdir(parents=True, exist_ok=True)
        stamp.write_text(repr(settings), encoding="utf-8")
        return earlier not in (None, repr(settings))

    def discard(self, *patterns: str) -> None:
        """Delete the binaries and some intermediate files: an interrupted build then resumes."""
        for extension in self.extensions:
            Path(self.get_ext_fullpath(extension.name)).unlink(missing_ok=True)
        for pattern in patterns:
            for file in Path(self.build_temp).rglob(pattern):
                file.unlink()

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
        if not target.exists() or target.stat().st_mtime < edited:
            level = ["-O3"]
            if source.stem in BY_HAND:
                by_gcc = [*GCC_UNROLLING, *[f"-fno-{name}" for name in GCC_IDLE_PASSES.split()]]
                level = ["-O2", "-fno-tree-vectorize"]
                level += CLANG_UNROLLING if self.is_clang else by_gcc
            self.compiler.compile(
                [str(source)],
                output_dir=folder,
                macros=[("PB_PATH", path)],
                extra_postargs=self.flags(*level, "-fno-math-errno", "-Wno-psabi", *flags),
            )
        return str(target)

    def vector_paths(self) -> dict[str, list[str]]:
        """Compiler flags by name of vector path; `kernels/dispatch.h` picks one at run time."""
        paths = {"generic": ["-DPB_FALLBACK"], "avx2": ["-mavx2", "-mfma"]}
        # The target decides, not this machine: macOS builds for two processors at once.
        platform = sysconfig.get_platform().rpartition("-")[2]
        targets = set(os.environ.get("ARCHFLAGS", "").split()) - {"-arch"} or {platform}
        if targets <= {"x86_64", "amd64"}:
            return paths
        if targets & {"x86_64", "universal2"}:
            return {
                name: [word for flag in flags for word in ("-Xarch_x86_64", flag)]
                for name, flags in paths.items()
            }
        return {"generic": []}

    def flags(self, *flags: str) -> list[str]:
        if self.compiler.compiler_type == "msvc":
            return [MSVC_FLAGS[flag] for flag in flags if flag in MSVC_FLAGS]
        # Our levels beat the -O2 of a distribution, but not a wish to debug. Nor does -O0 reach
        # the kernels: with nothing folded away, their inlined bodies are huge and slow to compile.
        kept = [flag for flag in flags if not (flag.startswith("-O") and asked_for("-Og"))]
        # Debug information doubles the build time; it is there for those who ask in CFLAGS.
        return kept if asked_for("-g") else [*kept, "-g0"]
