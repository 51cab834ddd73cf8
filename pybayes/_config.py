"""What is running: version, build mode and where the headers are."""

from __future__ import annotations

import platform
from pathlib import Path

import numpy as np
import scipy

from pybayes.wrappers import _numpy, threads

__version__ = "1.0.0"

COMPILED: bool = _numpy.vector_path() is not None
"""True if this installation runs compiled modules, False if it is pure Python."""

_PACKAGE = Path(__file__).parent


def get_include() -> str:
    """Return the folder to put on Cython's include path for ``cimport pybayes``."""
    return str(_PACKAGE.parent)


def show_config() -> None:
    """Print the version, build mode, vector instructions and thread count in use."""
    print(f"PyBayes {__version__} ({'compiled' if COMPILED else 'pure Python'})")
    print(f"  location:     {_PACKAGE}")
    print(f"  vector path:  {_numpy.vector_path() or 'NumPy'}")
    print(f"  threads:      {threads.thread_count()}")
    print(
        f"  Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}"
    )
