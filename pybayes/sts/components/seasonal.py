"""Seasonal patterns with free parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes.statespace._start as starts
import pybayes.sts.seasonal as seasonal
import pybayes.sts.smooth_seasonal as smooth
from pybayes._core.types import Array, System
from pybayes.statespace._start import Start
from pybayes.sts.component import Native, Values, scale_guess
from pybayes.sts.fitting.parameter import Guess, Parameter


def _drift(allow_drift: bool, drift_scale: float | None) -> Parameter:
    if not allow_drift and drift_scale:
        raise ValueError(f"drift_scale must be left out without allow_drift, got {drift_scale}")
    return Parameter("drift_scale", value=drift_scale if allow_drift else 0.0)


class Seasonal(Native):
    """One effect for each season, which gains N(0, drift_scale**2) from one cycle to the next.

    Parameters
    ----------
    num_seasons : int
    num_steps_per_season : int, or array_like of int, (num_seasons,) or (cycles, num_seasons)
        How long each season lasts, counted from the first step of the series.
    allow_drift : bool
        False is short for ``drift_scale=0``.
    drift_scale : float, optional
        Fixes the parameter, which is estimated if left out.
    constrain_mean_effect_to_zero : bool
        Keep the effects apart from a level, which would otherwise share their mean.
    name : str, optional
    """

    _SETTINGS = ("num_seasons", "num_steps_per_season", "constrain_mean_effect_to_zero")

    def __init__(
        self,
        num_seasons: int,
        num_steps_per_season: ArrayLike = 1,
        allow_drift: bool = True,
        *,
        drift_scale: float | None = None,
        constrain_mean_effect_to_zero: bool = True,
        name: str | None = None,
    ) -> None:
        super().__init__([_drift(allow_drift, drift_scale)], name)
        self.num_seasons, self.num_steps_per_season = num_seasons, num_steps_per_season
        self.constrain_mean_effect_to_zero = bool(constrain_mean_effect_to_zero)
        model = self._model(1, {"drift_scale": 0.0})
        self.num_seasons, self.num_steps_per_season = model.num_seasons, model.num_steps_per_season

    def _model(self, steps: int, values: Values) -> Any:
        family: Any = seasonal.SeasonalStateSpaceModel
        if self.constrain_mean_effect_to_zero:
            family = seasonal.ConstrainedSeasonalStateSpaceModel
        return family(
            steps,
            self.num_seasons,
            values["drift_scale"],
            observation_noise_scale=0.0,
            num_steps_per_season=self.num_steps_per_season,
            name=self.name,
        )

    def _matrices(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        constrained = self.constrain_mean_effect_to_zero
        family = seasonal.constrained_seasonal_system if constrained else seasonal.seasonal_system
        ends = seasonal.season_ends(self.num_steps_per_season, first, count)
        system = family(self.num_seasons, values["drift_scale"], 0.0, ends)
        return system, starts.diffuse(self.num_seasons - constrained)

    def _guesses(self, y: Array, unit: float) -> dict[str, Guess]:
        return {"drift_scale": scale_guess(unit, self.num_seasons / len(y))}

    def _has_level(self) -> bool:
        return not self.constrain_mean_effect_to_zero


class SmoothSeasonal(Native):
    """A sum of sinusoids whose amplitudes and phases drift. The period need not be whole.

    Parameters
    ----------
    period : float
        The steps in the longest cycle.
    frequency_multipliers : array_like, (m,)
        How often each sinusoid repeats in a period, such as [1, 2, 3].
    allow_drift : bool
        False is short for ``drift_scale=0``.
    drift_scale : float, optional
        Fixes the parameter, which is estimated if left out.
    name : str, optional
    """

    _SETTINGS = ("period", "frequency_multipliers")

    def __init__(
        self,
        period: float,
        frequency_multipliers: ArrayLike,
        allow_drift: bool = True,
        *,
        drift_scale: float | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__([_drift(allow_drift, drift_scale)], name)
        model = smooth.SmoothSeasonalStateSpaceModel(1, period, frequency_multipliers, 0.0)
        self.period, self.frequency_multipliers = model.period, model.frequency_multipliers

    def _model(self, steps: int, values: Values) -> Any:
        return smooth.SmoothSeasonalStateSpaceModel(
            steps, self.period, self.frequency_multipliers, **values, name=self.name
        )

    def _matrices(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        cycle = self.period, self.frequency_multipliers
        return smooth.smooth_seasonal_system(*cycle, **values), smooth.smooth_seasonal_start(*cycle)

    def _guesses(self, y: Array, unit: float) -> dict[str, Guess]:
        size = unit / np.sqrt(len(self.frequency_multipliers))
        return {"drift_scale": scale_guess(size, 2 / len(y))}
