"""A build is all compiled or all pure, and is the one that was asked for."""

import importlib
import inspect
import os
import subprocess
import sys
from pathlib import Path

import pytest

import pybayes
from pybayes.tests.twins import needs_compiled, numpy_twin, running_twin

PACKAGE = Path(pybayes.__file__).parent
DUAL_MODE = sorted(
    ".".join(pxd.relative_to(PACKAGE.parent).with_suffix("").parts)
    for pxd in PACKAGE.rglob("*.pxd")
    if pxd.stem != "__init__"
)
TWINS = sorted(pyx.stem for pyx in (PACKAGE / "wrappers").glob("*.pyx"))
MODE = "compiled" if pybayes.COMPILED else "pure"


@pytest.mark.skipif("PYBAYES_EXPECT" not in os.environ, reason="PYBAYES_EXPECT is not set")
def test_mode_is_the_expected_one():
    assert os.environ["PYBAYES_EXPECT"] == MODE


@pytest.mark.parametrize("name", DUAL_MODE)
def test_every_module_runs_in_the_same_mode(name):
    assert importlib.import_module(name).__file__.endswith(".py") != pybayes.COMPILED


@needs_compiled
@pytest.mark.parametrize("name", TWINS)
def test_twins_offer_the_same_names(name):
    def offered(module):
        return {
            key
            for key, value in vars(module).items()
            if not key.startswith("_")
            and (inspect.isroutine(value) or inspect.isclass(value))
            and getattr(value, "__module__", None) == module.__name__
        }

    compiled = running_twin(name)
    only_in_c = set(getattr(compiled, "__pyx_capi__", ())) - offered(compiled)
    assert offered(numpy_twin(name)) - only_in_c == offered(compiled)


def test_show_config_names_the_mode(capsys):
    pybayes.show_config()
    assert f"({MODE}" in capsys.readouterr().out


def test_get_include_holds_the_declarations():
    assert Path(pybayes.get_include(), "pybayes", "filters", "base.pxd").exists()


def test_import_loads_no_extra():
    # SciPy imports Cython where it finds it, so Cython is hidden to show that it is not needed.
    code = "import sys; sys.modules.update(Cython=None, cython=None)\n"
    code += "import pybayes; print(*sys.modules)"
    environment = {**os.environ, "PYTHONPATH": str(PACKAGE.parent)}
    loaded = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    heavy = {"matplotlib", "pandas", "tqdm", "dask", "scipy.optimize", "scipy.stats"}
    assert "pybayes" in loaded.split()
    assert not heavy & set(loaded.split())
