"""The linear Gaussian model as a distribution over series."""

from pybayes.statespace.model import LinearGaussianStateSpaceModel
from pybayes.statespace.results import FilterResults, Forecast

__all__ = ["FilterResults", "Forecast", "LinearGaussianStateSpaceModel"]
