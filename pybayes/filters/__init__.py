"""Bayesian filters."""

from pybayes.filters.base import Estimates, Filter
from pybayes.filters.gaussian import GaussianFilter
from pybayes.filters.kalman import KalmanFilter
from pybayes.filters.marginalized import MarginalizedParticleFilter
from pybayes.filters.particle import ParticleFilter
from pybayes.filters.square_root import SquareRootKalmanFilter

__all__ = [
    "Estimates",
    "Filter",
    "GaussianFilter",
    "KalmanFilter",
    "SquareRootKalmanFilter",
    "ParticleFilter",
    "MarginalizedParticleFilter",
]
