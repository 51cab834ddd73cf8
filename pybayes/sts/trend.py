"""Levels and trends that wander: their state space models, then their components."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes.statespace.systems as systems
import pybayes.sts.structural as structural
from pybayes._core.types import Array, Part, System
from pybayes.statespace.arguments import Ranks, Steps
from pybayes.statespace.systems import Start
from pybayes.sts.component import BuiltIn, Values, scale_guess
from pybayes.sts.fitting.parameter import Guess, Parameter
from pybayes.sts.fitting.sparse import NO_SLOTS, ONE, SparseModel
from pybayes.sts.structural import StructuralModel


def local_level_system(level_scale: Any, observation_noise_scale: Any = 0.0) -> System:
    """The batched system of `LocalLevelStateSpaceModel`."""
    one = structural.first_state(1)
    return System(
        one, systems.diagonal(level_scale**2), one, systems.diagonal(observation_noise_scale**2)
    )


def local_linear_trend_system(
    level_scale: Any, slope_scale: Any, observation_noise_scale: Any = 0.0
) -> System:
    """The batched system of `LocalLinearTrendStateSpaceModel`."""
    A = Part(np.array([[[1.0, 1.0], [0.0, 1.0]]]))
    Q = systems.diagonal(level_scale**2, slope_scale**2)
    return System(A, Q, structural.first_state(2), systems.diagonal(observation_noise_scale**2))


def semilocal_linear_trend_system(
    level_scale: Any,
    slope_mean: Any,
    slope_scale: Any,
    autoregressive_coef: Any,
    observation_noise_scale: Any = 0.0,
) -> System:
    """The batched system of `SemiLocalLinearTrendStateSpaceModel`."""
    A = systems.diagonal(1.0, autoregressive_coef)
    A.values[..., 0, 1] = 1
    b = systems.scaled(slope_mean * (1 - autoregressive_coef), np.array([0.0, 1.0]))
    trend = local_linear_trend_system(level_scale, slope_scale, observation_noise_scale)
    return trend._replace(A=A, b=b)


def semilocal_linear_trend_start(
    slope_mean: Any, slope_scale: Any, autoregressive_coef: Any
) -> Start:
    """A diffuse level and a stationary slope, for a coefficient between -1 and 1."""
    variance = slope_scale**2 / ((1 - autoregressive_coef) * (1 + autoregressive_coef))
    mean = np.multiply.outer(slope_mean, [0.0, 1.0])
    return Start(mean, systems.diagonal(0.0, variance).values[..., 0, :, :], np.arange(1))


class LocalLevelStateSpaceModel(StructuralModel):
    """A random walk: ``level[t + 1] = level[t] + N(0, level_scale**2)``.

    Parameters
    ----------
    num_timesteps : int
    level_scale : array_like, (...)
    initial_state_prior : optional
        On the level at the first observed step; diffuse if left out.
    observation_noise_scale : array_like, (...)
    name : str, optional
    **options
        `initial_step`, `mask` and the other options of `LinearGaussianStateSpaceModel`.
    """

    __slots__ = ()

    _RANKS = Ranks(level_scale=0, observation_noise_scale=0)

    def __init__(
        self,
        num_timesteps: int,
        level_scale: ArrayLike,
        initial_state_prior: Any = None,
        observation_noise_scale: ArrayLike = 0.0,
        name: str | None = None,
        **options: Any,
    ) -> None:
        parameters = {
            "num_timesteps": num_timesteps,
            "level_scale": level_scale,
            "initial_state_prior": initial_state_prior,
            "observation_noise_scale": observation_noise_scale,
            "name": name,
        }
        self._construct(parameters, options)

    def _matrices(self, steps: Steps) -> System:
        return local_level_system(**self._values)

    @property
    def level_scale(self) -> Array:
        """The standard deviation of the level's noise, (...)."""
        return self._values["level_scale"]


class LocalLinearTrendStateSpaceModel(StructuralModel):
    """A level that moves by a slope, which is itself a random walk. ::

        level[t + 1] = level[t] + slope[t] + N(0, level_scale**2)
        slope[t + 1] = slope[t] + N(0, slope_scale**2)

    Parameters
    ----------
    num_timesteps : int
    level_scale, slope_scale : array_like, (...)
    initial_state_prior : optional
        On [level, slope] at the first observed step; diffuse if left out.
    observation_noise_scale : array_like, (...)
    name : str, optional
    **options
        `initial_step`, `mask` and the other options of `LinearGaussianStateSpaceModel`.
    """

    __slots__ = ()

    _RANKS = Ranks(level_scale=0, slope_scale=0, observation_noise_scale=0)

    def __init__(
        self,
        num_timesteps: int,
        level_scale: ArrayLike,
        slope_scale: ArrayLike,
        initial_state_prior: Any = None,
        observation_noise_scale: ArrayLike = 0.0,
        name: str | None = None,
        **options: Any,
    ) -> None:
        parameters = {
            "num_timesteps": num_timesteps,
            "level_scale": level_scale,
            "slope_scale": slope_scale,
            "initial_state_prior": initial_state_prior,
            "observation_noise_scale": observation_noise_scale,
            "name": name,
        }
        self._construct(parameters, options)

    def _matrices(self, steps: Steps) -> System:
        return local_linear_trend_system(**self._values)

    @property
    def level_scale(self) -> Array:
        """The standard deviation of the level's noise, (...)."""
        return self._values["level_scale"]

    @property
    def slope_scale(self) -> Array:
        """The standard deviation of the slope's noise, (...)."""
        return self._values["slope_scale"]


class SemiLocalLinearTrendStateSpaceModel(StructuralModel):
    """A level that moves by a slope, which reverts to a mean. ::

        level[t + 1] = level[t] + slope[t] + N(0, level_scale**2)
        slope[t + 1] = slope_mean + autoregressive_coef * (slope[t] - slope_mean)
                       + N(0, slope_scale**2)

    Parameters
    ----------
    num_timesteps : int
    level_scale, slope_mean, slope_scale, autoregressive_coef : array_like, (...)
    initial_state_prior : optional
        On [level, slope] at the first observed step. If it is left out, the level is diffuse
        and the slope stationary.
    observation_noise_scale : array_like, (...)
    name : str, optional
    **options
        `initial_step`, `mask` and the other options of `LinearGaussianStateSpaceModel`.
    """

    __slots__ = ()

    _RANKS = Ranks(
        level_scale=0, slope_mean=0, slope_scale=0, autoregressive_coef=0, observation_noise_scale=0
    )

    def __init__(
        self,
        num_timesteps: int,
        level_scale: ArrayLike,
        slope_mean: ArrayLike,
        slope_scale: ArrayLike,
        autoregressive_coef: ArrayLike,
        initial_state_prior: Any = None,
        observation_noise_scale: ArrayLike = 0.0,
        name: str | None = None,
        **options: Any,
    ) -> None:
        parameters = {
            "num_timesteps": num_timesteps,
            "level_scale": level_scale,
            "slope_mean": slope_mean,
            "slope_scale": slope_scale,
            "autoregressive_coef": autoregressive_coef,
            "initial_state_prior": initial_state_prior,
            "observation_noise_scale": observation_noise_scale,
            "name": name,
        }
        self._construct(parameters, options)

    def _matrices(self, steps: Steps) -> System:
        return semilocal_linear_trend_system(**self._values)

    def _default_start(self) -> Start:
        coefficient = self.autoregressive_coef
        systems.check_stable(coefficient[..., None, None])
        return semilocal_linear_trend_start(self.slope_mean, self.slope_scale, coefficient)

    @property
    def level_scale(self) -> Array:
        """The standard deviation of the level's noise, (...)."""
        return self._values["level_scale"]

    @property
    def slope_mean(self) -> Array:
        """The value to which the slope reverts, (...)."""
        return self._values["slope_mean"]

    @property
    def slope_scale(self) -> Array:
        """The standard deviation of the slope's noise, (...)."""
        return self._values["slope_scale"]

    @property
    def autoregressive_coef(self) -> Array:
        """The share of the slope's distance from its mean that a step keeps, (...)."""
        return self._values["autoregressive_coef"]


class LocalLevel(BuiltIn):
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
        return LocalLevelStateSpaceModel(steps, **values, name=self.name)

    def _matrices(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        return local_level_system(**values), systems.diffuse_start(1)

    def _add_terms(self, sparse: SparseModel, slots: Values) -> None:
        sparse.observe([(sparse.add_random_walk(slots["level_scale"]), ONE, 1.0)])

    def _guesses(self, y: Array, unit: float) -> dict[str, Guess]:
        return {"level_scale": scale_guess(unit, 2 / len(y))}

    def _has_level(self) -> bool:
        return True


class LocalLinearTrend(BuiltIn):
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
        return LocalLinearTrendStateSpaceModel(steps, **values, name=self.name)

    def _matrices(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        return local_linear_trend_system(**values), systems.diffuse_start(2)

    def _add_terms(self, sparse: SparseModel, slots: Values) -> None:
        level = sparse.add_random_walk(slots["level_scale"], slots["slope_scale"])
        slope = sparse.add_random_walk(slots["slope_scale"])
        sparse.A += [(level, level, ONE, 1.0), (level, slope, ONE, 1.0)]
        sparse.observe([(level, ONE, 1.0)])

    def _guesses(self, y: Array, unit: float) -> dict[str, Guess]:
        return {
            "level_scale": scale_guess(unit, 5 / len(y)),
            "slope_scale": scale_guess(unit, 10 / len(y) ** 2),
        }

    def _has_level(self) -> bool:
        return True


class SemiLocalLinearTrend(BuiltIn):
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
        return SemiLocalLinearTrendStateSpaceModel(steps, **values, name=self.name)

    def _matrices(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        start = semilocal_linear_trend_start(
            values["slope_mean"], values["slope_scale"], values["autoregressive_coef"]
        )
        return semilocal_linear_trend_system(**values), start

    def _add_terms(self, sparse: SparseModel, slots: Values) -> None:
        memory, noise = slots["autoregressive_coef"], slots["slope_scale"]
        level = sparse.add_random_walk(slots["level_scale"], noise)
        ar, ma = (range(memory, memory + 1), NO_SLOTS), (NO_SLOTS, NO_SLOTS)
        slope = sparse.add_arma(ar, ma, 1, noise, sparse.add_value(0.0))[0]
        sparse.A += [(level, level, ONE, 1.0), (level, *slope[0])]
        sparse.observe([(level, ONE, 1.0)])
        sparse.offset.append((0, 0, slots["slope_mean"], np.arange(float(sparse.steps))))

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
