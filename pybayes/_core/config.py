"""What is running: version, build mode and where the headers are."""

from __future__ import annotations

import json
import logging
import os
import platform
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from pybayes._core import threads
from pybayes._core.errors import PyBayesWarning, warn
from pybayes.wrappers import _numpy

__version__ = "1.0.0"

COMPILED: bool = _numpy.vector_path() is not None
"""True if this installation runs compiled modules, False if it is pure Python."""

_PACKAGE = Path(__file__).parents[1]


def _read(name: str) -> bytes | None:
    try:
        return (_PACKAGE / name).read_bytes()
    except OSError:
        return None


# Left by the build: checksums of the "sources" it compiled, or the "obstacle" to compiling.
_BUILD: dict[str, Any] = json.loads(_read("_build.json") or b"{}")


class StaleBuildWarning(PyBayesWarning, RuntimeWarning):
    """The binaries are older than the source beside them."""


def _warn_of_hidden_edits() -> None:
    """Python prefers a binary to the source beside it, however old the binary is."""
    edited = [
        name
        for name, checksum in _BUILD.get("sources", {}).items()
        if (source := _read(name)) is not None and zlib.crc32(source) != checksum
    ]
    if edited:
        warn(
            f"PyBayes was compiled before these files in {_PACKAGE} changed, and runs without the "
            f"changes: {', '.join(edited)}. Build it again, or with PYBAYES_USE_CYTHON=no.",
            StaleBuildWarning,
        )


def _tell_of_fallback() -> None:
    """pip hides what the build said. Nothing is wrong, so this is no warning that could raise."""
    if "obstacle" in _BUILD and os.environ.get("PYBAYES_USE_CYTHON", "").lower() != "no":
        logging.getLogger("pybayes").warning(
            "PyBayes runs as slower pure Python, because at installation %s. Mend that and install "
            "it again with --no-cache-dir, or set PYBAYES_USE_CYTHON=no to hide this notice.",
            _BUILD["obstacle"],
        )


if COMPILED:
    _warn_of_hidden_edits()
else:
    _tell_of_fallback()


def get_include() -> str:
    """Return the folder to put on Cython's include path for ``cimport pybayes``."""
    return str(_PACKAGE.parent)


def show_config() -> None:
    """Print the version, build mode, vector instructions and thread count in use."""
    print(f"PyBayes {__version__} ({'compiled' if COMPILED else 'pure Python'})")
    if not COMPILED and "obstacle" in _BUILD:
        print(f"  not compiled: {_BUILD['obstacle']}")
    print(f"  location:     {_PACKAGE}")
    print(f"  vector path:  {_numpy.vector_path() or 'NumPy'}")
    print(f"  threads:      {threads.thread_count()}")
    print(
        f"  Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}"
    )
