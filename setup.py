"""Build PyBayes all compiled or all pure; `support/compiling.py` decides which."""

import sys
from pathlib import Path

from setuptools import setup

sys.path.insert(0, str(Path(__file__).parent / "support"))

from compiling import build_options

setup(**build_options())
