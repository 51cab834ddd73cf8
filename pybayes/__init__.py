"""Recursive Bayesian estimation: filters on a light framework of probability densities."""

from pybayes import datasets, filters, inference, mcmc, pdfs, plot, statespace, sts
from pybayes._core import moved as _moved
from pybayes._core.arrays import PerStep
from pybayes._core.config import COMPILED, __version__, get_include, show_config
from pybayes._core.errors import PyBayesWarning
from pybayes.filters import *  # noqa: F403
from pybayes.pdfs import *  # noqa: F403
from pybayes.statespace import LinearGaussianStateSpaceModel

__all__ = [
    "COMPILED",
    "LinearGaussianStateSpaceModel",
    "PerStep",
    "PyBayesWarning",
    "__version__",
    "datasets",
    "get_include",
    "inference",
    "plot",
    "mcmc",
    "show_config",
    "statespace",
    "sts",
]
__all__ += filters.__all__
__all__ += pdfs.__all__

_moved.install()
