"""The build's settings and its idea of what is out of date.

The real build scripts run here on a package of two tiny modules, which compiles in seconds.
"""

import os
import pty
import shutil
import subprocess
import sys

import pytest
from installing import JUNK, OFFLINE, PIP, ROOT, attempt, build_wheel, environment, run

BORROWED = ["setup.py", "pyproject.toml", "README.md", "LICENSE"]
BORROWED += [f"pybayes/_core/{name}.py" for name in ("__init__", "config", "errors", "threads")]
MINIATURE = {
    "__init__.py": "from pybayes._core.config import *\nfrom pybayes.answer import answer\n",
    "answer.py": "def answer():\n    return 42\n",
    "answer.pxd": "cpdef int answer() except -1\n",
    "wrappers/__init__.py": "",
    "wrappers/_numpy.py": "def vector_path():\n    return None\n",
    "wrappers/_numpy.pxd": "",
    "wrappers/_numpy.pyx": (
        'cdef extern from "table.h":\n    int lanes_generic()\n'
        "def vector_path():\n    return lanes_generic()\n"
    ),
    "wrappers/kernels/table.h": "int lanes_generic(void);\n",
    "wrappers/kernels/lanes.h": "enum { LANES = 4 };\n",
    "wrappers/kernels/numpy.c": (
        '#include "dispatch.h"\n#include "lanes.h"\nint PB_EXPORT(lanes)(void) { return LANES; }\n'
    ),
}
QUICK = {"CFLAGS": "-O0"}
NO_COMPILER = {"CC": "/no/such/compiler"}
SETUP = [sys.executable, "setup.py"]
BUILD = [*SETUP, "build", "--build-lib", "lib"]
REPORT = "import pybayes; print(pybayes.COMPILED, pybayes.answer())"


def miniature(tree):
    for name, text in MINIATURE.items():
        (tree / "pybayes" / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / "pybayes" / name).write_text(text)
    for name in [*BORROWED, "pybayes/wrappers/kernels/dispatch.h"]:
        (tree / name).parent.mkdir(exist_ok=True)
        shutil.copy(ROOT / name, tree / name)
    shutil.copytree(ROOT / "support", tree / "support", ignore=JUNK)
    return tree


@pytest.fixture
def fresh(tmp_path):
    return miniature(tmp_path)


@pytest.fixture(scope="module")
def first_build(tmp_path_factory):
    tree = miniature(tmp_path_factory.mktemp("built"))
    run(*BUILD, cwd=tree, **QUICK)
    return tree


@pytest.fixture
def built(first_build, tmp_path):
    return shutil.copytree(first_build, tmp_path / "tree")


def python(folder, code=REPORT, **settings):
    return run(sys.executable, "-c", code, cwd=folder, **settings).strip()


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def rebuild(tree, **settings):
    """Build again, and name the generated files that were written."""

    def times():
        files = [*(tree / "build").rglob("*.[co]"), *(tree / "lib").rglob("*.so")]
        return {file: file.stat().st_mtime_ns for file in files}

    before = times()
    run(*BUILD, cwd=tree, **{**QUICK, **settings})
    changed = [file for file, time in times().items() if before.get(file) != time]
    return {file.name.split(".")[0] + file.suffix for file in changed}


def test_auto_compiles_where_it_can(first_build):
    assert python(first_build / "lib") == "True 42"


def test_no_gives_a_silent_pure_package_even_over_a_compiled_one(built):
    assert "PyBayes:" not in run(*BUILD, cwd=built, PYBAYES_USE_CYTHON="no", **NO_COMPILER)
    assert python(built / "lib") == "False 42"


def test_yes_fails_without_a_compiler(fresh):
    done = attempt(*BUILD, cwd=fresh, PYBAYES_USE_CYTHON="yes", **NO_COMPILER)
    assert done.returncode != 0
    assert NO_COMPILER["CC"] in done.stdout


@pytest.mark.parametrize(
    ("choice", "name"), [("yes", "wrappers/_numpy.pyx"), ("auto", "wrappers/kernels/lanes.h")]
)
def test_a_compile_error_is_fatal(built, choice, name):
    (built / "pybayes" / name).write_text("not a program\n")
    done = attempt(*BUILD, cwd=built, PYBAYES_USE_CYTHON=choice, **QUICK)
    assert done.returncode != 0
    assert "not a program" in done.stdout


@pytest.mark.parametrize("name", ["PYBAYES_USE_CYTHON", "PYBAYES_PROFILE"])
def test_an_unknown_value_is_refused(fresh, name):
    done = attempt(*BUILD, cwd=fresh, **{name: "maybe"})
    assert done.returncode != 0
    assert f"{name} must be one of" in done.stdout


def test_auto_goes_pure_without_cython(fresh):
    (fresh / "Cython.py").write_text("raise ImportError")
    assert "Cython was not installed" in run(*BUILD, cwd=fresh)
    assert python(fresh / "lib").endswith("False 42")


def test_a_user_without_a_compiler_is_told_in_spite_of_pip(fresh):
    ours, theirs = pty.openpty()
    # The first terminal that a new session opens becomes its own.
    script = f'exec "$@" < {os.ttyname(theirs)}'
    command = [
        "sh",
        "-c",
        script,
        "sh",
        sys.executable,
        *PIP,
        "install",
        *OFFLINE,
        "-t",
        "lib",
        ".",
    ]
    settings = environment(**NO_COMPILER)
    subprocess.run(command, cwd=fresh, env=settings, start_new_session=True, check=True)
    os.write(theirs, b"end")
    shown = b""
    while not shown.endswith(b"end"):
        shown += os.read(ours, 4096)
    os.close(ours)
    os.close(theirs)
    assert shown.count(b"no C compiler") == 1

    told = python(fresh / "lib", PYTHONWARNINGS="error")
    assert "slower pure Python" in told
    assert told.endswith("False 42")
    assert python(fresh / "lib", PYBAYES_USE_CYTHON="no") == "False 42"
    config = python(fresh / "lib", "import pybayes; pybayes.show_config()")
    assert "not compiled: no C compiler" in config


def test_profile_shows_compiled_functions(built):
    # The C function, unlike its Python wrapper, is known to the profiler by its file.
    code = "import cProfile, pybayes; cProfile.run('pybayes.answer()')"
    assert "answer.py:1" not in python(built / "lib", code)
    assert "answer.c" in rebuild(built, PYBAYES_PROFILE="yes")
    assert "answer.py:1" in python(built / "lib", code)


def test_a_rebuild_redoes_only_what_changed(built):
    assert rebuild(built) == set()
    edit(built / "pybayes/answer.py", "42", "43")
    assert rebuild(built) == {"answer.c", "answer.o", "answer.so"}
    edit(built / "pybayes/wrappers/kernels/lanes.h", "4", "8")
    assert rebuild(built) == {"numpy.o", "_numpy.o", "_numpy.so"}
    code = f"{REPORT}; print(pybayes.wrappers._numpy.vector_path())"
    assert python(built / "lib", code).split() == ["True", "43", "8"]


def test_new_flags_recompile_without_running_cython(built):
    redone = rebuild(built, CFLAGS="-O0 -DOTHER")
    assert redone == {"answer.o", "answer.so", "numpy.o", "_numpy.o", "_numpy.so"}


def test_a_deleted_module_leaves_the_build(built):
    for name in ("answer.py", "answer.pxd"):
        (built / "pybayes" / name).unlink()
    assert rebuild(built) == set()
    assert list((built / "lib").rglob("answer*")) == []


def build_editable(tree, **settings):
    code = "from setuptools import build_meta; build_meta.build_editable('dist')"
    python(tree, code, **QUICK, **settings)


def build_in_place(tree):
    run(*SETUP, "build_ext", "--inplace", cwd=tree, **QUICK)


@pytest.mark.parametrize("build", [build_in_place, build_editable])
def test_a_binary_cannot_silently_hide_an_edit(fresh, build):
    build(fresh)
    (fresh / "pybayes/answer.py").touch()
    assert python(fresh) == "True 42"

    edit(fresh / "pybayes/answer.py", "42", "43")
    edit(fresh / "pybayes/wrappers/kernels/lanes.h", "4", "8")
    warning = python(fresh)
    assert "StaleBuildWarning" in warning
    assert "answer.py, wrappers/kernels/lanes.h" in warning

    build(fresh)
    assert python(fresh) == "True 43"


def test_an_in_place_build_does_not_leak_into_a_pure_one(built):
    build_in_place(built)
    contents = run(
        sys.executable,
        "-m",
        "zipfile",
        "-l",
        build_wheel(built, PYBAYES_USE_CYTHON="no"),
        cwd=built,
    )
    assert "answer.py" in contents
    assert ".so " not in contents
    assert "_build.json" not in contents
    build_editable(built, PYBAYES_USE_CYTHON="no")
    assert python(built) == "False 42"
