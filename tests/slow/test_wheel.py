"""What the archives hold, and the Cython example built against the installed wheel."""

import shutil
import tarfile
import zipfile

import pytest
from installing import (
    JUNK,
    OFFLINE,
    ROOT,
    Environment,
    build_sdist,
    build_wheel,
    copy_built,
    copy_sources,
)


def files_in(tree, folder):
    return {
        path.relative_to(tree).as_posix() for path in (tree / folder).rglob("*") if path.is_file()
    }


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    return copy_built(tmp_path_factory.mktemp("wheel"))


@pytest.fixture(scope="module")
def wheel(tree):
    return build_wheel(tree, PYBAYES_USE_CYTHON="yes")


@pytest.fixture(scope="module")
def installed(wheel, tmp_path_factory):
    environment = Environment(tmp_path_factory.mktemp("installed"))
    environment.install(wheel, "pytest", "Cython", "setuptools>=77")
    return environment


def test_the_wheel_has_every_source_beside_its_binary(tree, wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if name.startswith("pybayes/")}
    binaries = {name for name in names if name.endswith(".so")}
    sources = files_in(tree, "pybayes")
    assert names - binaries == sources | {"pybayes/_build.json"}
    declared = {name for name in sources if name.endswith(".pxd") and "__init__" not in name}
    assert {f"{name.split('.')[0]}.pxd" for name in binaries} == declared


def test_the_pure_wheel_suits_any_platform(tmp_path):
    tree = copy_sources(tmp_path)
    wheel = build_wheel(tree, PYBAYES_USE_CYTHON="no")
    assert wheel.name.endswith("-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if name.startswith("pybayes/")}
    assert names == files_in(tree, "pybayes")


def test_the_sdist_has_all_that_builds_and_tests_need(tmp_path):
    tree = copy_sources(tmp_path)
    expected = {"setup.py", "pyproject.toml", "Makefile", "LICENSE", "README.md"}
    for folder in ("pybayes", "support", "tests", "stress", "doc"):
        expected |= files_in(tree, folder)
    with tarfile.open(build_sdist(tree)) as archive:
        names = {name.partition("/")[2] for name in archive.getnames()}
    assert expected - names == set()


def test_the_installed_wheel_runs_compiled(installed):
    report = installed.run("-m", "pybayes.tests", "-k", "test_mode.py", PYBAYES_EXPECT="compiled")
    assert str(installed.python.parents[1]) in report


def test_the_cython_example(installed):
    example = shutil.copytree(
        ROOT / "doc/examples/cimport", installed.folder / "example", ignore=JUNK
    )
    installed.install(*OFFLINE, example, CFLAGS="-O0")
    checks = shutil.copy(ROOT / "tests/slow/example_checks.py", installed.folder)
    installed.run("-m", "pytest", "-W", "error", checks)
