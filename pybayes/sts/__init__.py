"""Structural time series: trends, seasons, autoregressions and their sums."""

from pybayes.sts.additive import AdditiveStateSpaceModel
from pybayes.sts.autoregressive import (
    AutoregressiveMovingAverageStateSpaceModel,
    AutoregressiveStateSpaceModel,
)
from pybayes.sts.integrated import IntegratedStateSpaceModel
from pybayes.sts.regression import DynamicLinearRegressionStateSpaceModel
from pybayes.sts.seasonal import ConstrainedSeasonalStateSpaceModel, SeasonalStateSpaceModel
from pybayes.sts.smooth_seasonal import SmoothSeasonalStateSpaceModel
from pybayes.sts.trend import (
    LocalLevelStateSpaceModel,
    LocalLinearTrendStateSpaceModel,
    SemiLocalLinearTrendStateSpaceModel,
)

__all__ = [
    "AdditiveStateSpaceModel",
    "AutoregressiveStateSpaceModel",
    "AutoregressiveMovingAverageStateSpaceModel",
    "ConstrainedSeasonalStateSpaceModel",
    "DynamicLinearRegressionStateSpaceModel",
    "IntegratedStateSpaceModel",
    "LocalLevelStateSpaceModel",
    "LocalLinearTrendStateSpaceModel",
    "SeasonalStateSpaceModel",
    "SemiLocalLinearTrendStateSpaceModel",
    "SmoothSeasonalStateSpaceModel",
]
