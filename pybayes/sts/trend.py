"""Levels and trends that wander."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

import pybayes.statespace._parts as parts
import pybayes.statespace._start as starts
import pybayes.sts._structural as structural
from pybayes._core.types import Array, Part, System
from pybayes.statespace._arguments import Steps
from pybayes.statespace._start import Start
from pybayes.sts._structural import StructuralModel


def local_level_system(level_scale: Any, observation_noise_scale: Any = 0.0) -> System:
    """The batched system of `LocalLevelStateSpaceModel`."""
    one = structural.first_state(1)
    return System(
        one, parts.diagonal(level_scale**2), one, parts.diagonal(observation_noise_scale**2)
    )


def local_linear_trend_system(
    level_scale: Any, slope_scale: Any, observation_noise_scale: Any = 0.0
) -> System:
    """The batched system of `LocalLinearTrendStateSpaceModel`."""
    A = Part(np.array([[[1.0, 1.0], [0.0, 1.0]]]))
    Q = parts.diagonal(level_scale**2, slope_scale**2)
    return System(A, Q, structural.first_state(2), parts.diagonal(observation_noise_scale**2))


def semilocal_linear_trend_system(
    level_scale: Any,
    slope_mean: Any,
    slope_scale: Any,
    autoregressive_coef: Any,
    observation_noise_scale: Any = 0.0,
) -> System:
    """The batched system of `SemiLocalLinearTrendStateSpaceModel`."""
    A = parts.diagonal(1.0, autoregressive_coef)
    A.values[..., 0, 1] = 1
    b = parts.scaled(slope_mean * (1 - autoregressive_coef), np.array([0.0, 1.0]))
    trend = local_linear_trend_system(level_scale, slope_scale, observation_noise_scale)
    return trend._replace(A=A, b=b)


def semilocal_linear_trend_start(
    slope_mean: Any, slope_scale: Any, autoregressive_coef: Any
) -> Start:
    """A diffuse level and a stationary slope, for a coefficient between -1 and 1."""
    variance = slope_scale**2 / ((1 - autoregressive_coef) * (1 + autoregressive_coef))
    mean = np.multiply.outer(slope_mean, [0.0, 1.0])
    return Start(mean, parts.diagonal(0.0, variance).values[..., 0, :, :], np.arange(1))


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

    _RANKS: ClassVar[dict[str, int | None]] = {
        "level_scale": 0,
        "observation_noise_scale": 0,
    }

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

    _RANKS: ClassVar[dict[str, int | None]] = {
        "level_scale": 0,
        "slope_scale": 0,
        "observation_noise_scale": 0,
    }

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
        return self._values["level_scale"]

    @property
    def slope_scale(self) -> Array:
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

    _RANKS: ClassVar[dict[str, int | None]] = {
        "level_scale": 0,
        "slope_mean": 0,
        "slope_scale": 0,
        "autoregressive_coef": 0,
        "observation_noise_scale": 0,
    }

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
        starts.check_stable(coefficient[..., None, None])
        return semilocal_linear_trend_start(self.slope_mean, self.slope_scale, coefficient)

    @property
    def level_scale(self) -> Array:
        return self._values["level_scale"]

    @property
    def slope_mean(self) -> Array:
        return self._values["slope_mean"]

    @property
    def slope_scale(self) -> Array:
        return self._values["slope_scale"]

    @property
    def autoregressive_coef(self) -> Array:
        return self._values["autoregressive_coef"]
