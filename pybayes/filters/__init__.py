"""Bayesian filters. Each name is in `pybayes` too."""

from pybayes.filters.bank import KalmanBank
from pybayes.filters.base import Estimates, Filter
from pybayes.filters.discretization import discretize
from pybayes.filters.ensemble import EnsembleKalmanFilter, EnsemblePdf
from pybayes.filters.extended import ExtendedKalmanFilter
from pybayes.filters.fitting import FilterFit, fit_filter
from pybayes.filters.fixed_lag import FixedLagSmoother
from pybayes.filters.gaussian import GaussianFilter, Innovation
from pybayes.filters.imm import IMMFilter
from pybayes.filters.kalman import KalmanFilter
from pybayes.filters.marginalized import MarginalizedParticleFilter
from pybayes.filters.particle import ParticleFilter
from pybayes.filters.square_root import SquareRootKalmanFilter
from pybayes.filters.unscented import UnscentedKalmanFilter

__all__ = [
    "Estimates",
    "Filter",
    "GaussianFilter",
    "KalmanFilter",
    "SquareRootKalmanFilter",
    "ExtendedKalmanFilter",
    "UnscentedKalmanFilter",
    "EnsembleKalmanFilter",
    "EnsemblePdf",
    "IMMFilter",
    "FixedLagSmoother",
    "KalmanBank",
    "Innovation",
    "discretize",
    "fit_filter",
    "FilterFit",
    "ParticleFilter",
    "MarginalizedParticleFilter",
]
