"""Compile `fast_models.pyx` against the installed PyBayes."""

import sys

from Cython.Build import cythonize
from setuptools import setup

import pybayes

if not pybayes.COMPILED:
    sys.exit("cimport needs the compiled PyBayes: install it with PYBAYES_USE_CYTHON=yes")

modules = cythonize("fast_models.pyx", include_path=[pybayes.get_include()], build_dir="build")
setup(ext_modules=modules)
