"""A seasonal pattern made of a few sinusoids, with a period that need not be whole."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.statespace._arguments as arguments
import pybayes.statespace._parts as parts
import pybayes.statespace._start as starts
from pybayes._core.types import Array, Part, System
from pybayes.statespace._arguments import Steps
from pybayes.statespace._start import Start
from pybayes.sts._structural import StructuralModel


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
    Q = parts.scaled(drift_scale**2, np.eye(size))
    return System(Part(A), Q, Part(C), parts.diagonal(observation_noise_scale**2))


def smooth_seasonal_start(period: float, frequency_multipliers: Array) -> Start:
    """Diffuse, except that a state which can never reach the output starts at zero."""
    start = starts.diffuse(2 * len(frequency_multipliers))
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

    _RANKS: ClassVar[dict[str, int | None]] = {
        "drift_scale": 0,
        "observation_noise_scale": 0,
    }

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
        return super()._read()

    def _matrices(self, steps: Steps) -> System:
        return smooth_seasonal_system(**self._values)

    def _default_start(self) -> Start:
        return smooth_seasonal_start(self.period, self.frequency_multipliers)

    @property
    def period(self) -> float:
        return self._values["period"]

    @property
    def frequency_multipliers(self) -> Array:
        return self._values["frequency_multipliers"]

    @property
    def drift_scale(self) -> Array:
        return self._values["drift_scale"]
