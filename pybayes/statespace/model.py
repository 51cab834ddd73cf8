"""The linear Gaussian state space model."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.statespace._online as online
import pybayes.statespace.arguments as arguments
import pybayes.statespace.filtering as filtering
from pybayes._core.arrays import PerStep
from pybayes._core.types import System
from pybayes.filters.kalman import KalmanFilter
from pybayes.pdfs.gauss import GaussPdf
from pybayes.statespace._distribution import Distribution
from pybayes.statespace.arguments import Steps


class LinearGaussianStateSpaceModel(Distribution):
    r"""A distribution over series, made by a linear Gaussian model of a hidden state.

    .. math::

        z_{t+1} &= A_t z_t + v_t, \quad v_t \sim N(b_t, Q_t) \\
        x_t &= C_t z_t + w_t, \quad w_t \sim N(d_t, R_t)

    The prior is on the first observed step, and the transition of step t leads from t to t + 1.
    A model never changes: it copies its arguments, and `copy` makes a variant.

    Axes before those shown are batch axes, which broadcast. A matrix, a mean or a covariance
    varies in time if it is a function of the step or a `PerStep`; so does a noise that is a
    function of the step. A `PerStep` of `num_timesteps` rows holds the model's own steps, and one
    of any other length starts at step 0.

    Parameters
    ----------
    num_timesteps : int
    transition_matrix : array_like, (..., n, n)
    transition_noise : GaussPdf, or (mean (..., n), cov (..., n, n))
    observation_matrix : array_like, (..., j, n)
    observation_noise : GaussPdf, or (mean (..., j), cov (..., j, j))
        Covariances may be singular or zero.
    initial_state_prior : GaussPdf, (mean, cov), "diffuse" or "stationary"
        "diffuse" is the exact limit of N(0, v I) as v grows, with log(v) / 2 added to the
        log-likelihood for each direction that the data determine. "stationary" is the
        distribution that the transition leaves unchanged.
    initial_step : int
        The number of the first step, for the parts that vary in time.
    mask : array_like of bool, (..., num_timesteps), optional
        True at steps to leave out, for methods that are given no mask of their own.
    validate_args : bool
        Without effect: arguments are always checked.
    allow_nan_stats : bool
        Whether a statistic that a diffuse start leaves undefined is NaN, or an error.
    name : str, optional
    square_root : bool
        Carry square roots of the covariances: slower, but accurate on ill-conditioned models.
    """

    __slots__ = ()

    _RANKS: ClassVar[dict[str, int | None]] = {
        "transition_matrix": 2,
        "transition_noise": None,
        "observation_matrix": 2,
        "observation_noise": None,
    }

    def __init__(
        self,
        num_timesteps: int,
        transition_matrix: Any,
        transition_noise: Any,
        observation_matrix: Any,
        observation_noise: Any,
        initial_state_prior: Any,
        initial_step: int = 0,
        mask: Any = None,
        *,
        validate_args: bool = False,
        allow_nan_stats: bool = True,
        name: str | None = None,
        square_root: bool = False,
    ) -> None:
        parameters = {
            "num_timesteps": num_timesteps,
            "transition_matrix": transition_matrix,
            "transition_noise": transition_noise,
            "observation_matrix": observation_matrix,
            "observation_noise": observation_noise,
            "initial_state_prior": initial_state_prior,
            "initial_step": initial_step,
            "mask": mask,
            "validate_args": validate_args,
            "allow_nan_stats": allow_nan_stats,
            "name": name,
            "square_root": square_root,
        }
        self._construct(parameters, {})

    def _matrices(self, steps: Steps) -> System:
        given = self._parameters
        A = arguments.as_part(given["transition_matrix"], ("n", "n"), steps, "transition_matrix")
        rows, n = A.values.shape[-2:]
        if rows != n or n == 0:
            raise ValueError(f"transition_matrix must be square and not empty, got {(rows, n)}")
        C = arguments.as_part(given["observation_matrix"], ("j", n), steps, "observation_matrix")
        j = arrays.as_count(C.values.shape[-2], 1, "the number of rows of observation_matrix")
        b, Q = arguments.as_noise(given["transition_noise"], n, steps, "transition_noise")
        d, R = arguments.as_noise(given["observation_noise"], j, steps, "observation_noise")
        return System(A, Q, C, R, b, d)

    def _varies(self) -> bool:
        values = [self._parameters[name] for name in self._RANKS]
        values += [item for value in values if isinstance(value, (tuple, list)) for item in value]
        return any([callable(value) or isinstance(value, PerStep) for value in values])

    def to_filter(self, x: ArrayLike | None = None, mask: Any = None) -> KalmanFilter:
        """Return a `KalmanFilter` that carries on online, with this model's answers.

        Its first `bayes` call takes the observation after the series `x`, (T, j). Without `x` it
        takes the model's first observation: the prior is on that step, so nothing is predicted
        before it. The filter supplies the noises' means and the parts that vary in time by itself,
        and takes no `cond`. The model must have no batch axes. A diffuse direction that no
        observation can ever show gets a finite variance, which affects no prediction.
        """
        if self._batch:
            raise ValueError(
                f"a filter follows one model: index the batch of shape {self._batch} first"
            )
        if x is None:
            start = self._proper((), "to_filter without data")[1]
            return online.make_filter(
                self, GaussPdf(start.mean[0].copy(), start.cov[0].copy()), None
            )
        last = self.forward_filter(x, mask, final_step_only=True)
        mean, cov = last.filtered_means, last.filtered_covs
        if mean.ndim > 1:
            raise ValueError(f"a filter follows one series, got {mean.shape[:-1]} of them")
        if np.isinf(cov).any():
            # What n more steps of a constant model cannot show, no later step can.
            if self._varies() or np.isinf(self.forecast(x, len(mean), mask).covariance).any():
                raise ValueError(
                    "x does not determine every diffuse state: give more data, a Gaussian "
                    "initial_state_prior, or a model without redundant states"
                )
            cov = filtering.filter_fields(self._pass(self._data(x, mask, "x")), True, True)[2][0, 0]
        return online.make_filter(self, GaussPdf(mean, cov), self._own[-1])
