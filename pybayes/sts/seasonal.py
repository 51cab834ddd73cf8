"""Seasonal patterns, as an effect for each season or as a few sinusoids."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.statespace.arguments as arguments
import pybayes.statespace.systems as systems
import pybayes.sts.structural as structural
from pybayes._core.types import Array, Part, System
from pybayes.statespace.arguments import Ranks, Steps
from pybayes.statespace.systems import Start
from pybayes.sts.component import BuiltIn, Values, scale_guess
from pybayes.sts.fitting.parameter import Guess, Parameter
from pybayes.sts.fitting.sparse import ONE, SparseModel
from pybayes.sts.structural import StructuralModel


def season_ends(lengths: Any, first: int, count: int) -> Any:
    """1 at each of the steps ``first : first + count`` that is the last of its season, else 0.

    `lengths` holds the steps of each season in turn. If all are 1 the result is None.
    """
    if not np.count_nonzero(lengths != 1):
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
        systems.diagonal(observation_noise_scale**2),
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
    _RANKS = Ranks(drift_scale=0, observation_noise_scale=0)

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
        return StructuralModel._read(self)

    def _varies(self) -> bool:
        return bool(np.count_nonzero(self.num_steps_per_season != 1))

    def _arguments(self, steps: Steps) -> tuple[Any, ...]:
        ends = season_ends(self.num_steps_per_season, steps.first, steps.count)
        return self.num_seasons, self.drift_scale, self.observation_noise_scale, ends

    @property
    def num_seasons(self) -> int:
        """The number of seasons in a cycle."""
        return self._values["num_seasons"]

    @property
    def drift_scale(self) -> Array:
        """The standard deviation of the drift, (...)."""
        return self._values["drift_scale"]

    @property
    def num_steps_per_season(self) -> Any:
        """How long each season lasts, as integers."""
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


def _on_real_axis(period: float, frequency_multipliers: Array) -> Any:
    """Which sinusoids turn by a multiple of half a cycle a step, hiding their second state."""
    return 2 * frequency_multipliers / period % 1 == 0


def smooth_seasonal_system(
    period: float,
    frequency_multipliers: Array,
    drift_scale: Any,
    observation_noise_scale: Any = 0.0,
) -> System:
    """The batched system of `SmoothSeasonalStateSpaceModel`."""
    angles = 2 * np.pi * frequency_multipliers / period
    sines = np.where(_on_real_axis(period, frequency_multipliers), 0, np.sin(angles))
    size = 2 * len(angles)
    effects = np.arange(0, size, 2)
    A, C = np.zeros((1, size, size)), np.zeros((1, 1, size))
    A[0, effects, effects] = A[0, effects + 1, effects + 1] = np.cos(angles)
    A[0, effects, effects + 1], A[0, effects + 1, effects] = sines, -sines
    C[0, 0, effects] = 1
    Q = systems.scaled(drift_scale**2, np.eye(size))
    return System(Part(A), Q, Part(C), systems.diagonal(observation_noise_scale**2))


def smooth_seasonal_start(period: float, frequency_multipliers: Array) -> Start:
    """Diffuse, except that a state which can never reach the output starts at zero."""
    start = systems.diffuse_start(2 * len(frequency_multipliers))
    hidden = 2 * np.flatnonzero(_on_real_axis(period, frequency_multipliers)) + 1
    return start._replace(diffuse=np.delete(start.diffuse, hidden))


class SmoothSeasonalStateSpaceModel(StructuralModel):
    """A sum of sinusoids whose amplitudes and phases drift.

    Each has two states, which turn by ``w = 2 pi multiplier / period`` a step. The output is the
    sum of the effects. ::

        effect[t + 1]    =  cos(w) effect[t] + sin(w) auxiliary[t] + N(0, drift_scale**2)
        auxiliary[t + 1] = -sin(w) effect[t] + cos(w) auxiliary[t] + N(0, drift_scale**2)

    Parameters
    ----------
    num_timesteps : int
    period : float
        The steps in the longest cycle.
    frequency_multipliers : array_like, (m,)
        How often each sinusoid repeats in a period.
    drift_scale : array_like, (...)
    initial_state_prior : optional
        On the 2 m states at the first observed step; diffuse if left out.
    observation_noise_scale : array_like, (...)
    name : str, optional
    **options
        `initial_step`, `mask` and the other options of `LinearGaussianStateSpaceModel`.
    """

    __slots__ = ()

    _RANKS = Ranks(drift_scale=0, observation_noise_scale=0)

    def __init__(
        self,
        num_timesteps: int,
        period: float,
        frequency_multipliers: ArrayLike,
        drift_scale: ArrayLike,
        initial_state_prior: Any = None,
        observation_noise_scale: ArrayLike = 0.0,
        name: str | None = None,
        **options: Any,
    ) -> None:
        parameters = {
            "num_timesteps": num_timesteps,
            "period": period,
            "frequency_multipliers": frequency_multipliers,
            "drift_scale": drift_scale,
            "initial_state_prior": initial_state_prior,
            "observation_noise_scale": observation_noise_scale,
            "name": name,
        }
        self._construct(parameters, options)

    def _read(self) -> int:
        period = arrays.as_number(self._parameters["period"], "period")
        if period <= 0:
            raise ValueError(f"period must be positive, got {period}")
        name = "frequency_multipliers"
        multipliers = arrays.as_array(self._parameters[name], ("m",), name)
        arrays.as_count(len(multipliers), 1, f"the number of {name}")
        self._values.update(period=period, frequency_multipliers=arguments.frozen(multipliers))
        return StructuralModel._read(self)

    def _matrices(self, steps: Steps) -> System:
        return smooth_seasonal_system(**self._values)

    def _default_start(self) -> Start:
        return smooth_seasonal_start(self.period, self.frequency_multipliers)

    @property
    def period(self) -> float:
        """The steps in the longest cycle."""
        return self._values["period"]

    @property
    def frequency_multipliers(self) -> Array:
        """How often each sinusoid repeats in a period, (m,)."""
        return self._values["frequency_multipliers"]

    @property
    def drift_scale(self) -> Array:
        """The standard deviation of the drift, (...)."""
        return self._values["drift_scale"]


def _drift(allow_drift: bool, drift_scale: float | None) -> Parameter:
    if not allow_drift and drift_scale:
        raise ValueError(f"drift_scale must be left out without allow_drift, got {drift_scale}")
    return Parameter("drift_scale", value=drift_scale if allow_drift else 0.0)


class Seasonal(BuiltIn):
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
        self.num_steps_per_season = num_steps_per_season
        self.constrain_mean_effect_to_zero = bool(constrain_mean_effect_to_zero)
        fewest = 1 + self.constrain_mean_effect_to_zero
        self.num_seasons = arrays.as_count(num_seasons, fewest, "num_seasons")
        if type(num_steps_per_season) is not int or num_steps_per_season != 1:
            num_steps_per_season = self._model(1, {"drift_scale": 0.0}).num_steps_per_season
        self.num_steps_per_season = arguments.frozen(np.array(num_steps_per_season, np.int64))

    def _model(self, steps: int, values: Values) -> Any:
        family: Any = SeasonalStateSpaceModel
        if self.constrain_mean_effect_to_zero:
            family = ConstrainedSeasonalStateSpaceModel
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
        family = constrained_seasonal_system if constrained else seasonal_system
        ends = season_ends(self.num_steps_per_season, first, count)
        system = family(self.num_seasons, values["drift_scale"], 0.0, ends)
        return system, systems.diffuse_start(self.num_seasons - constrained)

    def _add_terms(self, sparse: SparseModel, slots: Values) -> None:
        """The effects stay in place, and the output picks one, less their mean if constrained."""
        count, drift = self.num_seasons, slots["drift_scale"]
        first, ends = sparse.add_states(count), 1.0
        season, last = first + np.arange(count), first + count - 1
        if (index := season_ends(self.num_steps_per_season, 0, sparse.steps)) is not None:
            season, ends = season[(index.cumsum() - index) % count], index.astype(float)
        sparse.Q.append((season, season, drift, ends))
        sparse.observe([(season, ONE, 1.0)])
        if self.constrain_mean_effect_to_zero:
            mean = sparse.add_states(1)
            sparse.Q += [(mean, season, drift, ends / count), (mean, mean, drift, ends / count**2)]
            sparse.observe([(mean, ONE, -1.0)])
            for effect in range(first, last):
                sparse.add_diffuse([(effect, 1.0), (last, -1.0)], drift)
        else:
            for effect in range(first, last + 1):
                sparse.add_diffuse([(effect, 1.0)], drift)

    def _guesses(self, y: Array, unit: float) -> dict[str, Guess]:
        return {"drift_scale": scale_guess(unit, self.num_seasons / len(y))}

    def _periods(self) -> list[float]:
        lengths = np.asarray(self.num_steps_per_season)
        return [self.num_seasons * float(lengths.sum()) / lengths.size]

    def _has_level(self) -> bool:
        return not self.constrain_mean_effect_to_zero


class SmoothSeasonal(BuiltIn):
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
        model = SmoothSeasonalStateSpaceModel(1, period, frequency_multipliers, 0.0)
        self.period, self.frequency_multipliers = model.period, model.frequency_multipliers

    def _model(self, steps: int, values: Values) -> Any:
        return SmoothSeasonalStateSpaceModel(
            steps, self.period, self.frequency_multipliers, **values, name=self.name
        )

    def _matrices(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        cycle = self.period, self.frequency_multipliers
        return smooth_seasonal_system(*cycle, **values), smooth_seasonal_start(*cycle)

    def _add_terms(self, sparse: SparseModel, slots: Values) -> None:
        hidden = _on_real_axis(self.period, self.frequency_multipliers)
        angles = 2 * np.pi * self.frequency_multipliers / self.period
        for cos, sin, alone in zip(np.cos(angles), np.sin(angles), hidden, strict=True):
            effect = sparse.add_random_walk(slots["drift_scale"])
            sparse.observe([(effect, ONE, 1.0)])
            sparse.A.append((effect, effect, ONE, cos))
            if not alone:
                other = sparse.add_random_walk(slots["drift_scale"])
                sparse.A += [(effect, other, ONE, sin), (other, effect, ONE, -sin)]
                sparse.A.append((other, other, ONE, cos))

    def _guesses(self, y: Array, unit: float) -> dict[str, Guess]:
        size = unit / np.sqrt(len(self.frequency_multipliers))
        return {"drift_scale": scale_guess(size, 2 / len(y))}

    def _periods(self) -> list[float]:
        return [self.period]
