"""Install in every way, into new environments, and run the demo and the shipped tests in each.

This is slow, so only `make test-installs` runs it. The cases that compile from nothing each take
another Python, and optimise only the kernels unless CFLAGS is set.
"""

import functools
import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from installing import ROOT, Environment, build_sdist, build_wheel, copy_built, copy_sources, run

OLDEST = ["numpy==1.24.0", "scipy==1.10.0", "joblib==1.2.0"]
FROM_NOTHING = {"CFLAGS": os.environ.get("CFLAGS", "-O0")}


def find_pythons():
    """An interpreter for each supported version that is on the PATH or in pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"), "versions")
    found = {sys.version_info.minor: sys.executable}
    for minor in range(10, 20):
        candidates = [*pyenv.glob(f"3.{minor}.*/bin/python"), shutil.which(f"python3.{minor}")]
        for python in filter(None, candidates):
            if (
                subprocess.run([python, "-c", "import ensurepip"], capture_output=True).returncode
                == 0
            ):
                found.setdefault(minor, python)
    return dict(sorted(found.items()))


PYTHONS = find_pythons()


def install(folder, archive, *pins, python=sys.executable, **settings):
    environment = Environment(folder, python)
    location = archive if isinstance(archive, str) else archive.as_uri()
    requirement = f"pybayes[test,plot,pandas] @ {location}"
    environment.log = environment.install("--verbose", requirement, *pins, **settings)
    return environment


def compiled_wheel(folder):
    return install(folder, build_wheel(copy_built(folder), PYBAYES_USE_CYTHON="yes"))


def pure_wheel(folder):
    return install(folder, build_wheel(copy_sources(folder), PYBAYES_USE_CYTHON="no"))


def compiled_oldest(folder):
    if sys.version_info >= (3, 12):
        pytest.skip("the oldest NumPy needs Python 3.10 or 3.11")
    return install(folder, build_wheel(copy_built(folder), PYBAYES_USE_CYTHON="yes"), *OLDEST)


def no_compiler_oldest(folder):
    if min(PYTHONS) >= 12:
        pytest.skip("the oldest NumPy needs Python 3.10 or 3.11")
    sdist, python = build_sdist(copy_sources(folder)), PYTHONS[min(PYTHONS)]
    environment = install(folder, sdist, *OLDEST, python=python, CC="/no/such/compiler")
    assert "building the slower pure Python package" in environment.log
    assert "no C compiler" in environment.run("-c", "import pybayes")
    return environment


def from_sdist(folder, python):
    return install(folder, build_sdist(copy_sources(folder)), python=python, **FROM_NOTHING)


def from_git(folder, python):
    """This installs what is committed, not what is in the working tree."""
    if not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    commit = run("git", "rev-parse", "HEAD", cwd=ROOT).strip()
    url = ROOT.as_uri().replace("file://", "git+file://localhost")  # older pips want a host
    return install(folder, f"{url}@{commit}", python=python, **FROM_NOTHING)


def other_kernels(folder, **settings):
    """A wheel whose kernels, and the twins that link them, are compiled in another way."""
    tree = copy_built(folder)
    (temporary,) = tree.glob("build/temp.*")
    (temporary / "compiler-settings.txt").unlink()  # or all modules would be compiled again
    objects = list(temporary.glob("*/pybayes/wrappers/kernels/*.o"))
    assert objects
    for file in objects:
        file.unlink()
    return install(folder, build_wheel(tree, PYBAYES_USE_CYTHON="yes", **settings))


def clang(folder):
    if not shutil.which("clang"):
        pytest.skip("needs clang: apt-get install clang")
    return other_kernels(folder, CC="clang")


def plain_c(folder):
    return other_kernels(folder, CPPFLAGS="-DPB_PLAIN_C")


def cold_cases():
    """Both routes and all other Pythons, in as few builds as cover them."""
    minors = [minor for minor in PYTHONS if minor != sys.version_info.minor]
    minors += [sys.version_info.minor] * (2 - len(minors))
    for minor, route in zip(minors, itertools.cycle([from_sdist, from_git])):
        yield f"{route.__name__}_py3{minor}", functools.partial(route, python=PYTHONS[minor])


PURE = {case.__name__: case for case in (pure_wheel, no_compiler_oldest)}
COMPILED = {case.__name__: case for case in (compiled_wheel, compiled_oldest, clang, plain_c)}
CASES = {**PURE, **COMPILED, **dict(cold_cases())}


@pytest.fixture(scope="module", params=CASES)
def installed(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    environment = CASES[request.param](folder)
    environment.mode = "pure" if request.param in PURE else "compiled"
    yield environment
    shutil.rmtree(folder)  # hundreds of megabytes each


def test_suite(installed):
    report = installed.run("-m", "pybayes.tests", PYBAYES_EXPECT=installed.mode)
    assert f"location:     {installed.python.parents[1]}" in report


def test_demo(installed):
    assert installed.run("-m", "pybayes.demo", PYBAYES_USE_CYTHON="no").strip()
