"""Access to both twins of a wrapper, to hold them together."""

import functools
import importlib
import importlib.util
import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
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


def on_vector_path(path, function):
    """The flattened result of a module's function, from a process that is capped at `path`."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return function().ravel()  # other processors have one path
    code = f"import sys; from {function.__module__} import {function.__name__} as function\n"
    code += "sys.stdout.buffer.write(function().tobytes())"
    root = str(Path(pybayes.__file__).parent.parent)
    environment = {**os.environ, "PYTHONPATH": root, "PYBAYES_SIMD": path}
    return np.frombuffer(subprocess.check_output([sys.executable, "-c", code], env=environment))
