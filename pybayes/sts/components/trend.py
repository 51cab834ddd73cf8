"""Levels and trends with free parameters."""

from __future__ import annotations

from typing import Any

import numpy as np

import pybayes.statespace._start as starts
import pybayes.sts.trend as trend
from pybayes._core.types import Array, System
from pybayes.statespace._start import Start
from pybayes.sts.component import Native, Values, scale_guess
from pybayes.sts.fitting.parameter import Guess, Parameter


class LocalLevel(Native):
    """A random walk: ``level[t + 1] = level[t] + N(0, level_scale**2)``.

    Parameters
    ----------
    level_scale : float, optional
        Fixes the parameter, which is estimated if left out.
    name : str, optional
    """

    def __init__(self, *, level_scale: float | None = None, name: str | None = None) -> None:
        super().__init__([Parameter("level_scale", value=level_scale)], name)

    def _model(self, steps: int, values: Values) -> Any:
        return trend.LocalLevelStateSpaceModel(steps, **values, name=self.name)

    def _matrices(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        return trend.local_level_system(**values), starts.diffuse(1)

    def _guesses(self, y: Array, unit: float) -> dict[str, Guess]:
        return {"level_scale": scale_guess(unit, 2 / len(y))}

    def _has_level(self) -> bool:
        return True


class LocalLinearTrend(Native):
    """A level that moves by a slope, which is itself a random walk. ::

        level[t + 1] = level[t] + slope[t] + N(0, level_scale**2)
        slope[t + 1] = slope[t] + N(0, slope_scale**2)

    Parameters
    ----------
    level_scale, slope_scale : float, optional
        Fix the parameters, which are estimated if left out.
    name : str, optional
    """

    def __init__(
        self,
        *,
        level_scale: float | None = None,
        slope_scale: float | None = None,
        name: str | None = None,
    ) -> None:
        parameters = [
            Parameter("level_scale", value=level_scale),
            Parameter("slope_scale", value=slope_scale),
        ]
        super().__init__(parameters, name)

    def _model(self, steps: int, values: Values) -> Any:
        return trend.LocalLinearTrendStateSpaceModel(steps, **values, name=self.name)

    def _matrices(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        return trend.local_linear_trend_system(**values), starts.diffuse(2)

    def _guesses(self, y: Array, unit: float) -> dict[str, Guess]:
        return {
            "level_scale": scale_guess(unit, 5 / len(y)),
            "slope_scale": scale_guess(unit, 10 / len(y) ** 2),
        }

    def _has_level(self) -> bool:
        return True


class SemiLocalLinearTrend(Native):
    """A level that moves by a slope, which reverts to a mean: long forecasts stay narrower. ::

        level[t + 1] = level[t] + slope[t] + N(0, level_scale**2)
        slope[t + 1] = slope_mean + autoregressive_coef * (slope[t] - slope_mean)
                       + N(0, slope_scale**2)

    Parameters
    ----------
    level_scale, slope_mean, slope_scale, autoregressive_coef : float, optional
        Fix the parameters, which are estimated if left out. The coefficient lies in (-1, 1).
    name : str, optional
    """

    def __init__(
        self,
        *,
        level_scale: float | None = None,
        slope_mean: float | None = None,
        slope_scale: float | None = None,
        autoregressive_coef: float | None = None,
        name: str | None = None,
    ) -> None:
        parameters = [
            Parameter("level_scale", value=level_scale),
            Parameter("slope_mean", "real", value=slope_mean),
            Parameter("slope_scale", value=slope_scale),
            Parameter("autoregressive_coef", "stationary", value=autoregressive_coef),
        ]
        super().__init__(parameters, name)

    def _model(self, steps: int, values: Values) -> Any:
        return trend.SemiLocalLinearTrendStateSpaceModel(steps, **values, name=self.name)

    def _matrices(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        start = trend.semilocal_linear_trend_start(
            values["slope_mean"], values["slope_scale"], values["autoregressive_coef"]
        )
        return trend.semilocal_linear_trend_system(**values), start

    def _guesses(self, y: Array, unit: float) -> dict[str, Guess]:
        first, last = np.flatnonzero(y == y)[[0, -1]]
        return {
            "level_scale": scale_guess(unit, 5 / len(y)),
            "slope_mean": Guess((y[last] - y[first]) / max(last - first, 1), unit / len(y) ** 0.5),
            "slope_scale": scale_guess(unit, 1 / len(y)),
            "autoregressive_coef": Guess(0.8),
        }

    def _has_level(self) -> bool:
        return True
