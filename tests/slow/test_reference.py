"""The manual builds without a warning, and its reference has every public name and method."""

import inspect
import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import pytest
from sphinx.util.inventory import InventoryFile

import pybayes as pb

ROOT = Path(__file__).parents[2]
PACKAGES = [pb, pb.statespace, pb.sts, pb.mcmc, pb.inference, pb.plot, pb.datasets]


def exported(package):
    own = [n for n, v in vars(package).items() if getattr(v, "__module__", "") == package.__name__]
    names = getattr(package, "__all__", own)
    values = {name: getattr(package, name) for name in names if not name.startswith("_")}
    return {name: value for name, value in values.items() if callable(value)}


def methods(cls):
    """All public ones, but those of Python's own bases and those shown under the general model."""
    bases = [tuple, Mapping, Exception, pb.LinearGaussianStateSpaceModel]
    shown = {name for base in bases if base in cls.__mro__[1:] for name in dir(base)}
    members = inspect.getmembers(cls, inspect.isroutine)
    return {name: value for name, value in members if name[0] != "_" and name not in shown}


PUBLIC = {name: value for package in PACKAGES for name, value in exported(package).items()}
PUBLIC |= {
    f"{name}.{method}": value
    for name, cls in PUBLIC.items()
    if inspect.isclass(cls)
    for method, value in methods(cls).items()
}


@pytest.fixture(scope="module")
def manual(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    pure = {**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "--keep-going", ROOT / "doc", folder]
    done = subprocess.run(command, env=pure, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


def test_every_public_name_has_an_entry(manual):
    with (manual / "objects.inv").open("rb") as file:
        inventory = InventoryFile.load(file, "", os.path.join)
    entries = [entry for kind in inventory.values() for entry in kind]
    assert [name for name in PUBLIC if not any(e.endswith(f".{name}") for e in entries)] == []


def test_help_finds_a_docstring_for_each():
    assert [name for name, value in PUBLIC.items() if not inspect.getdoc(value)] == []
