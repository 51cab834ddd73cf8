"""Structural time series: trends, seasons, autoregressions and their sums."""

from pybayes.sts.auto.model import Auto
from pybayes.sts.auto.result import AutoFit
from pybayes.sts.autoregressive import (
    Autoregressive,
    AutoregressiveIntegratedMovingAverage,
    AutoregressiveMovingAverageStateSpaceModel,
    AutoregressiveStateSpaceModel,
)
from pybayes.sts.component import StructuralTimeSeries, Sum
from pybayes.sts.fitting.anomalies import Anomaly
from pybayes.sts.fitting.diagnostics import Backtest, LjungBox
from pybayes.sts.fitting.marginals import Forecast, Marginals
from pybayes.sts.fitting.parameter import Parameter
from pybayes.sts.fitting.result import Fit
from pybayes.sts.loading import load
from pybayes.sts.many import Fits, fit_many
from pybayes.sts.regression import (
    DynamicLinearRegression,
    DynamicLinearRegressionStateSpaceModel,
    LinearRegression,
    SparseLinearRegression,
)
from pybayes.sts.sampling.posterior import Posterior
from pybayes.sts.seasonal import (
    ConstrainedSeasonalStateSpaceModel,
    Seasonal,
    SeasonalStateSpaceModel,
    SmoothSeasonal,
    SmoothSeasonalStateSpaceModel,
)
from pybayes.sts.structural import AdditiveStateSpaceModel, IntegratedStateSpaceModel
from pybayes.sts.trend import (
    LocalLevel,
    LocalLevelStateSpaceModel,
    LocalLinearTrend,
    LocalLinearTrendStateSpaceModel,
    SemiLocalLinearTrend,
    SemiLocalLinearTrendStateSpaceModel,
)

__all__ = [
    # Automatic forecasts
    "Auto",
    "AutoFit",
    # Components
    "Autoregressive",
    "AutoregressiveIntegratedMovingAverage",
    "DynamicLinearRegression",
    "LinearRegression",
    "LocalLevel",
    "LocalLinearTrend",
    "Parameter",
    "Seasonal",
    "SemiLocalLinearTrend",
    "SmoothSeasonal",
    "SparseLinearRegression",
    "StructuralTimeSeries",
    "Sum",
    # Fits and their results
    "Anomaly",
    "Backtest",
    "Fit",
    "Fits",
    "Forecast",
    "LjungBox",
    "Marginals",
    "Posterior",
    "fit_many",
    "load",
    # State space models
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
