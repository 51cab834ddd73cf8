"""An effect for each season, which drifts from one cycle to the next."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.statespace._arguments as arguments
import pybayes.statespace._parts as parts
import pybayes.sts._structural as structural
from pybayes._core.types import Array, Part, System
from pybayes.statespace._arguments import Steps
from pybayes.sts._structural import StructuralModel


def season_ends(lengths: Any, first: int, count: int) -> Any:
    """1 at each of the steps ``first : first + count`` that is the last of its season, else 0.

    `lengths` holds the steps of each season in turn. If all are 1 the result is None.
    """
    if np.all(lengths == 1):
        return None
    ends = np.cumsum(lengths)
    return np.isin((first % ends[-1] + np.arange(count)) % ends[-1], ends - 1).astype(np.intp)


def _changing_seasons(
    A: Array, noise: Array, drift_scale: Any, observation_noise_scale: Any, ends: Any
) -> System:
    """The system that moves by A and `noise` at the end of a season, and else stands still."""
    size = len(A)
    if ends is None:
        moves, noises = A[None], noise[None]
    else:
        moves, noises = np.stack([np.eye(size), A]), np.stack([np.zeros_like(noise), noise])
    Q = Part(np.multiply.outer(drift_scale**2, noises), ends)
    return System(
        Part(moves, ends),
        Q,
        structural.first_state(size),
        parts.diagonal(observation_noise_scale**2),
    )


def seasonal_system(
    num_seasons: int, drift_scale: Any, observation_noise_scale: Any = 0.0, ends: Any = None
) -> System:
    """The batched system of `SeasonalStateSpaceModel`; `ends` comes from `season_ends`."""
    A, noise = np.eye(num_seasons, k=1), np.zeros((num_seasons, num_seasons))
    A[-1, 0] = noise[-1, -1] = 1
    return _changing_seasons(A, noise, drift_scale, observation_noise_scale, ends)


def constrained_seasonal_system(
    num_seasons: int, drift_scale: Any, observation_noise_scale: Any = 0.0, ends: Any = None
) -> System:
    """The batched system of `ConstrainedSeasonalStateSpaceModel`."""
    A = np.eye(num_seasons - 1, k=1)
    A[-1] = -1
    # Drift in the season that has just ended moves the mean, and so every other effect alike.
    noise = np.full(A.shape, 1 / num_seasons**2)
    return _changing_seasons(A, noise, drift_scale, observation_noise_scale, ends)


class _SeasonalModel(StructuralModel):
    __slots__ = ()

    _FEWEST_SEASONS = 1
    _RANKS: ClassVar[dict[str, int | None]] = {
        "drift_scale": 0,
        "observation_noise_scale": 0,
    }

    def _read(self) -> int:
        count = arrays.as_count(
            self._parameters["num_seasons"], self._FEWEST_SEASONS, "num_seasons"
        )
        name = "num_steps_per_season"
        lengths = arrays.as_floats(self._parameters[name], name)
        if lengths.ndim > 2 or lengths.size == 0 or lengths.shape[-1:] not in ((), (count,)):
            raise ValueError(
                f"{name} must have shape (), ({count},) or (cycles, {count}), got {lengths.shape}"
            )
        if not np.all((lengths >= 1) & (lengths < 2**40) & (lengths == np.floor(lengths))):
            raise ValueError(f"{name} must hold positive integers, got {lengths.tolist()}")
        self._values.update(
            num_seasons=count, num_steps_per_season=arguments.frozen(lengths.astype(np.int64))
        )
        return super()._read()

    def _varies(self) -> bool:
        return bool(np.any(self.num_steps_per_season != 1))

    def _arguments(self, steps: Steps) -> tuple[Any, ...]:
        ends = season_ends(self.num_steps_per_season, steps.first, steps.count)
        return self.num_seasons, self.drift_scale, self.observation_noise_scale, ends

    @property
    def num_seasons(self) -> int:
        return self._values["num_seasons"]

    @property
    def drift_scale(self) -> Array:
        return self._values["drift_scale"]

    @property
    def num_steps_per_season(self) -> Any:
        return self._values["num_steps_per_season"]


class SeasonalStateSpaceModel(_SeasonalModel):
    """One effect for each season. The state lists them, starting with the present season's.

    When a season ends, its effect moves to the back and gains N(0, drift_scale**2). Beside a
    level, the mean of the effects is not identified: `ConstrainedSeasonalStateSpaceModel` fixes it.

    Parameters
    ----------
    num_timesteps : int
    num_seasons : int
    drift_scale : array_like, (...)
        The default of 0 repeats one pattern for ever.
    initial_state_prior : optional
        On the state at the first observed step; diffuse if left out.
    observation_noise_scale : array_like, (...)
    num_steps_per_season : int, or array_like of int, (num_seasons,) or (cycles, num_seasons)
        How long each season lasts, counted from step 0. Several rows take turns, as for leap years.
    name : str, optional
    **options
        `initial_step`, `mask` and the other options of `LinearGaussianStateSpaceModel`.
    """

    __slots__ = ()

    def __init__(
        self,
        num_timesteps: int,
        num_seasons: int,
        drift_scale: ArrayLike = 0.0,
        initial_state_prior: Any = None,
        observation_noise_scale: ArrayLike = 0.0,
        num_steps_per_season: ArrayLike = 1,
        name: str | None = None,
        **options: Any,
    ) -> None:
        parameters = {
            "num_timesteps": num_timesteps,
            "num_seasons": num_seasons,
            "drift_scale": drift_scale,
            "initial_state_prior": initial_state_prior,
            "observation_noise_scale": observation_noise_scale,
            "num_steps_per_season": num_steps_per_season,
            "name": name,
        }
        self._construct(parameters, options)

    def _matrices(self, steps: Steps) -> System:
        return seasonal_system(*self._arguments(steps))


class ConstrainedSeasonalStateSpaceModel(_SeasonalModel):
    """Seasonal effects that sum to zero: those of `SeasonalStateSpaceModel`, less their mean.

    The state has ``num_seasons - 1`` effects, starting with the present season's. The last
    season's is minus their sum.

    Parameters
    ----------
    num_timesteps : int
    num_seasons : int
    drift_scale : array_like, (...)
        The default of 0 repeats one pattern for ever.
    initial_state_prior : optional
        On the state at the first observed step; diffuse if left out.
    observation_noise_scale : array_like, (...)
    num_steps_per_season : int, or array_like of int, (num_seasons,) or (cycles, num_seasons)
        How long each season lasts, counted from step 0. Several rows take turns, as for leap years.
    name : str, optional
    **options
        `initial_step`, `mask` and the other options of `LinearGaussianStateSpaceModel`.
    """

    __slots__ = ()

    _FEWEST_SEASONS = 2

    def __init__(
        self,
        num_timesteps: int,
        num_seasons: int,
        drift_scale: ArrayLike = 0.0,
        initial_state_prior: Any = None,
        observation_noise_scale: ArrayLike = 1e-4,
        num_steps_per_season: ArrayLike = 1,
        name: str | None = None,
        **options: Any,
    ) -> None:
        parameters = {
            "num_timesteps": num_timesteps,
            "num_seasons": num_seasons,
            "drift_scale": drift_scale,
            "initial_state_prior": initial_state_prior,
            "observation_noise_scale": observation_noise_scale,
            "num_steps_per_season": num_steps_per_season,
            "name": name,
        }
        self._construct(parameters, options)

    def _matrices(self, steps: Steps) -> System:
        return constrained_seasonal_system(*self._arguments(steps))
