"""Autoregressive and moving average processes."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.statespace._parts as parts
import pybayes.statespace._start as starts
from pybayes._core.types import Array, Part, System
from pybayes.statespace._arguments import Steps
from pybayes.statespace._start import Start
from pybayes.sts._structural import StructuralModel


def arma_system(
    ar_coefficients: Array,
    ma_coefficients: Array,
    level_scale: Any,
    level_drift: Any = None,
    observation_noise_scale: Any = 0.0,
) -> System:
    """The batched system of `AutoregressiveMovingAverageStateSpaceModel`, in Hamilton's form."""
    p, q = ar_coefficients.shape[-1], ma_coefficients.shape[-1]
    order = max(p, q + 1)
    A = np.zeros((*ar_coefficients.shape[:-1], 1, order, order)) + np.eye(order, k=-1)
    A[..., 0, 0, :p] = ar_coefficients
    C = np.zeros((*ma_coefficients.shape[:-1], 1, 1, order))
    C[..., 0] = 1
    C[..., 0, 0, 1 : q + 1] = ma_coefficients
    newest = np.eye(order)[0]
    b = None
    if level_drift is not None:
        # The moving average passes the drift on with the sum of its weights, so that is undone.
        gain = np.where(level_drift == 0, 1, 1 + ma_coefficients.sum(-1))
        b = parts.scaled(level_drift / gain, newest)
    Q = parts.scaled(level_scale**2, np.diag(newest))
    return System(Part(A), Q, Part(C), parts.diagonal(observation_noise_scale**2), b)


def autoregressive_system(
    coefficients: Array, level_scale: Any, observation_noise_scale: Any = 0.0
) -> System:
    """The batched system of `AutoregressiveStateSpaceModel`."""
    return arma_system(coefficients, arrays.NOTHING, level_scale, None, observation_noise_scale)


class AutoregressiveStateSpaceModel(StructuralModel):
    """A level that depends on its last values, which make up the state, newest first. ::

        level[t + 1] = sum(coefficients[i] * level[t - i]) + N(0, level_scale**2)

    Parameters
    ----------
    num_timesteps : int
    coefficients : array_like, (..., order)
    level_scale : array_like, (...)
    initial_state_prior : optional
        On the state at the first observed step; stationary if left out.
    observation_noise_scale : array_like, (...)
    name : str, optional
    **options
        `initial_step`, `mask` and the other options of `LinearGaussianStateSpaceModel`.
    """

    __slots__ = ()

    _RANKS: ClassVar[dict[str, int | None]] = {
        "coefficients": 1,
        "level_scale": 0,
        "observation_noise_scale": 0,
    }

    def __init__(
        self,
        num_timesteps: int,
        coefficients: ArrayLike,
        level_scale: ArrayLike,
        initial_state_prior: Any = None,
        observation_noise_scale: ArrayLike = 0.0,
        name: str | None = None,
        **options: Any,
    ) -> None:
        parameters = {
            "num_timesteps": num_timesteps,
            "coefficients": coefficients,
            "level_scale": level_scale,
            "initial_state_prior": initial_state_prior,
            "observation_noise_scale": observation_noise_scale,
            "name": name,
        }
        self._construct(parameters, options)

    def _matrices(self, steps: Steps) -> System:
        arrays.as_count(self.order, 1, "the number of coefficients")
        return autoregressive_system(**self._values)

    def _default_start(self) -> Start:
        return starts.stationary(self._system)

    @property
    def order(self) -> int:
        return self.coefficients.shape[-1]

    @property
    def coefficients(self) -> Array:
        return self._values["coefficients"]

    @property
    def level_scale(self) -> Array:
        return self._values["level_scale"]


class AutoregressiveMovingAverageStateSpaceModel(StructuralModel):
    """An ARMA(p, q) process, with ``order = max(p, q + 1)`` states. ::

        level[t + 1] = level_drift + sum(ar_coefficients[i] * level[t - i])
                       + noise[t + 1] + sum(ma_coefficients[i] * noise[t - i])
        noise[t] ~ N(0, level_scale**2)

    The state holds the last values of the autoregression alone, newest first. The output is their
    moving average.

    Parameters
    ----------
    num_timesteps : int
    ar_coefficients : array_like, (..., p)
    ma_coefficients : array_like, (..., q)
        Either may be empty.
    level_scale : array_like, (...)
    initial_state_prior : optional
        On the state at the first observed step; stationary if left out.
    level_drift, observation_noise_scale : array_like, (...)
    name : str, optional
    **options
        `initial_step`, `mask` and the other options of `LinearGaussianStateSpaceModel`.
    """

    __slots__ = ()

    _RANKS: ClassVar[dict[str, int | None]] = {
        "ar_coefficients": 1,
        "ma_coefficients": 1,
        "level_scale": 0,
        "level_drift": 0,
        "observation_noise_scale": 0,
    }

    def __init__(
        self,
        num_timesteps: int,
        ar_coefficients: ArrayLike,
        ma_coefficients: ArrayLike,
        level_scale: ArrayLike,
        initial_state_prior: Any = None,
        level_drift: ArrayLike = 0.0,
        observation_noise_scale: ArrayLike = 0.0,
        name: str | None = None,
        **options: Any,
    ) -> None:
        parameters = {
            "num_timesteps": num_timesteps,
            "ar_coefficients": ar_coefficients,
            "ma_coefficients": ma_coefficients,
            "level_scale": level_scale,
            "initial_state_prior": initial_state_prior,
            "level_drift": level_drift,
            "observation_noise_scale": observation_noise_scale,
            "name": name,
        }
        self._construct(parameters, options)

    def _matrices(self, steps: Steps) -> System:
        if np.any((self.level_drift != 0) & (np.abs(1 + self.ma_coefficients.sum(-1)) < 1e-12)):
            raise ValueError(
                "level_drift must be 0 where ma_coefficients sum to -1, which cancels it"
            )
        return arma_system(**self._values)

    def _default_start(self) -> Start:
        return starts.stationary(self._system)

    @property
    def order(self) -> int:
        return self.latent_size

    @property
    def ar_coefficients(self) -> Array:
        return self._values["ar_coefficients"]

    @property
    def ma_coefficients(self) -> Array:
        return self._values["ma_coefficients"]

    @property
    def level_scale(self) -> Array:
        return self._values["level_scale"]

    @property
    def level_drift(self) -> Array:
        return self._values["level_drift"]
