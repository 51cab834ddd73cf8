"""Compilers and processors other than this machine's, as far as they can be tried here."""

import importlib
import shutil
import subprocess
import sysconfig
from pathlib import Path
from types import SimpleNamespace

import pytest
import scipy.__config__

ROOT = Path(__file__).parents[2]
KERNELS = sorted((ROOT / "pybayes/wrappers/kernels").glob("*.c"))
# The little of the C library that the kernels use, since no other system's headers are here.
LIBRARY = {
    "math.h": """
        #define INFINITY __builtin_inf()
        #define NAN __builtin_nan("")
        #define isnan __builtin_isnan
        #define isinf __builtin_isinf
        #define isfinite __builtin_isfinite
    """,
    "stdlib.h": "#include <stddef.h>\nchar *getenv(const char *);",
    "malloc.h": "",
    "setjmp.h": "typedef int jmp_buf[1];",
    "string.h": "#include <stddef.h>",
}


@pytest.fixture
def compiling(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "support")
    monkeypatch.delenv("ARCHFLAGS", raising=False)
    return importlib.import_module("compiling")


def avx2_flags(compiling, monkeypatch, platform, compiler="unix"):
    monkeypatch.setattr(sysconfig, "get_platform", lambda: platform)
    command = SimpleNamespace(compiler=SimpleNamespace(compiler_type=compiler))
    paths = compiling.BuildExtensions.vector_paths(command)
    return "avx2" in paths and compiling.BuildExtensions.flags(command, *paths["avx2"])


def test_each_x86_target_gets_avx2(compiling, monkeypatch):
    assert "-mavx2" in avx2_flags(compiling, monkeypatch, "linux-x86_64")
    assert avx2_flags(compiling, monkeypatch, "win-amd64", "msvc") == ["/arch:AVX2"]
    universal = ["-Xarch_x86_64", "-mavx2", "-Xarch_x86_64", "-mfma"]
    assert avx2_flags(compiling, monkeypatch, "macosx-11.0-universal2")[:4] == universal
    assert not avx2_flags(compiling, monkeypatch, "linux-aarch64")
    monkeypatch.setenv("ARCHFLAGS", "-arch arm64")
    assert not avx2_flags(compiling, monkeypatch, "macosx-11.0-universal2")


def test_a_64_bit_blas_stops_the_build(compiling, monkeypatch):
    compiling.check_blas()
    libraries = {"Build Dependencies": {"blas": {"cython blas ilp64": True}}}
    monkeypatch.setattr(scipy.__config__, "CONFIG", libraries)
    with pytest.raises(SystemExit, match="64-bit integers"):
        compiling.check_blas()


@pytest.mark.skipif(not shutil.which("clang"), reason="needs clang")
@pytest.mark.parametrize("kernel", KERNELS, ids=lambda path: path.stem)
@pytest.mark.parametrize(
    ("target", "flags", "instruction"),
    [
        ("x86_64-pc-windows-msvc", "-mavx2 -mfma", "ymm"),
        ("x86_64-apple-macos11", "-Xarch_x86_64 -mavx2 -Xarch_x86_64 -mfma", "ymm"),
        ("arm64-apple-macos11", "-Xarch_x86_64 -mavx2 -Xarch_x86_64 -mfma", ".2d"),
    ],
)
def test_the_kernels_compile_to_vector_code(kernel, target, flags, instruction, tmp_path):
    for name, text in LIBRARY.items():
        (tmp_path / name).write_text(text)
    command = ["clang", f"--target={target}", *flags.split(), "-nostdlibinc", f"-I{tmp_path}"]
    command += ["-Werror=vla", "-Wno-implicit-function-declaration", "-DPB_PATH=avx2"]
    command += ["-DPB_HAVE_AVX2", "-DPB_FALLBACK", "-O1", "-S", "-o", "-", kernel]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert instruction in done.stdout
