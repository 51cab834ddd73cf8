"""Bayesian filters."""

from pybayes.filters.base import Estimates, Filter
from pybayes.filters.gaussian import GaussianFilter
from pybayes.filters.kalman import KalmanFilter

__all__ = [
    "Estimates",
    "Filter",
    "GaussianFilter",
    "KalmanFilter",
]
