"""The linear Gaussian model as a distribution over series."""

from pybayes.statespace.em import EMResults, fit_em
from pybayes.statespace.model import LinearGaussianStateSpaceModel
from pybayes.statespace.results import FilterResults, Forecast

__all__ = ["EMResults", "FilterResults", "Forecast", "LinearGaussianStateSpaceModel", "fit_em"]
