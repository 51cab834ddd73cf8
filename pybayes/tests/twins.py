"""Access to both twins of a wrapper, to hold them together."""

import functools
import importlib
import importlib.util
from pathlib import Path

import pytest

import pybayes

needs_compiled = pytest.mark.skipif(not pybayes.COMPILED, reason="the pure build has one twin")


@functools.cache
def numpy_twin(name):
    """`wrappers/<name>.py`, even where a compiled module hides it."""
    path = Path(pybayes.__file__).parent / "wrappers" / f"{name}.py"
    spec = importlib.util.spec_from_file_location(f"numpy_twin{name}", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def running_twin(name):
    return importlib.import_module(f"pybayes.wrappers.{name}")
