"""The linear Gaussian model as a distribution over series.

The modules without a leading underscore also serve `pybayes.sts`, which builds models from arrays
that it has already checked.
"""

from pybayes.statespace.em import EMResults, fit_em
from pybayes.statespace.model import LinearGaussianStateSpaceModel
from pybayes.statespace.results import FilterResults, Forecast, ForecastResults

__all__ = [
    "EMResults",
    "FilterResults",
    "Forecast",
    "ForecastResults",
    "LinearGaussianStateSpaceModel",
    "fit_em",
]
