"""Build PyBayes all compiled or all pure; `support/building.py` decides which."""

import sys
from pathlib import Path

from setuptools import setup

sys.path.insert(0, str(Path(__file__).parent / "support"))

from building import build_options

if __name__ == "__main__":  # Cython's worker processes may import this file
    setup(**build_options())
