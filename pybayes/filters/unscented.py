"""The unscented Kalman filter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.wrappers._linalg as _linalg
import pybayes.wrappers._nonlinear as _nonlinear
from pybayes._core.callbacks import Function
from pybayes._core.types import Array
from pybayes.filters.nonlinear import ModelFunction, NonlinearFilter
from pybayes.pdfs.gauss import GaussPdf


class UnscentedKalmanFilter(NonlinearFilter):
    r"""The Kalman filter on sigma points, for the model of `ExtendedKalmanFilter`.

    The 2 n + 1 points are the mean and, to either side of it, :math:`\alpha \sqrt{n + \kappa}`
    times each row of the covariance's Cholesky root. They are drawn afresh for f and for h. Each
    step predicts and then updates, so `state_pdf` is the prior on the step before the first
    observation.

    Parameters
    ----------
    f, h, Q, R, state_pdf, state_angles, obs_angles
        As for `ExtendedKalmanFilter`. Where a point's angle would lie over a quarter turn from
        the mean, and so might pass for one on the other side, that step uses a smaller `alpha`.
    vectorized : bool
        If true, f and h get all points in one call, (2 n + 1, n), and return a row for each.
    alpha, beta, kappa : float
        Van der Merwe's parameters. The defaults give no point a negative weight; ``beta=0`` makes
        them the cubature filter. Values with :math:`\alpha^2 \kappa + n \beta < 0` can give
        indefinite covariances, and are refused.
    """

    __slots__ = ("_alpha", "_beta", "_kappa", "_spread")

    def __init__(
        self,
        f: Function,
        h: Function,
        Q: ArrayLike,
        R: ArrayLike,
        state_pdf: GaussPdf,
        *,
        state_angles: Sequence[int] = (),
        obs_angles: Sequence[int] = (),
        vectorized: bool = False,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
    ) -> None:
        given: dict[str, Any] = {"f": f, "h": h, "Q": Q, "R": R, "vectorized": vectorized}
        given.update(state_angles=state_angles, obs_angles=obs_angles)
        self._set_model(given, state_pdf, UnscentedKalmanFilter)
        self._set_scaling(alpha, beta, kappa)

    def _set_scaling(self, alpha: Any, beta: Any, kappa: Any) -> None:
        self._alpha = arrays.as_number(alpha, "alpha")
        self._beta, self._kappa = arrays.as_number(beta, "beta"), arrays.as_number(kappa, "kappa")
        if self._alpha <= 0:
            raise ValueError(f"alpha must be positive, got {self._alpha}")
        if self._beta < 0:
            raise ValueError(f"beta must not be negative, got {self._beta}")
        if self._n + self._kappa <= 0:
            raise ValueError(f"kappa must be above {-self._n}, got {self._kappa}")
        least = -self._alpha * self._alpha * self._kappa / self._n
        if self._beta < least:
            raise ValueError(
                f"with this alpha and kappa, beta must be at least {least:.6g} to keep "
                f"covariances positive semi-definite, got {self._beta}"
            )
        self._spread = self._alpha * math.sqrt(self._n + self._kappa)

    @property
    def alpha(self) -> float:
        return self._alpha

    @property
    def beta(self) -> float:
        return self._beta

    @property
    def kappa(self) -> float:
        return self._kappa

    def update(
        self,
        yt: ArrayLike,
        cond: ArrayLike | None = None,
        h: Function | None = None,
        R: ArrayLike | None = None,
        obs_angles: Sequence[int] | None = None,
    ) -> None:
        """Take in an observation of the present step: the second half of `bayes`.

        The other arguments describe another sensor, of any number of outputs, for this call only.
        The filter's own angles belong to its own h, and are not applied to another.
        """
        self._update(yt, cond, h, R, obs_angles, None)

    def _linearise(
        self, g: ModelFunction, mean: Array, cov: Array, noise: Array, cond: Any
    ) -> tuple[Array, Array, Array]:
        # The line through the points, with their scatter about it as more noise, has exactly the
        # unscented mean, covariance and cross-covariance.
        root = _linalg.cholesky(cov)
        spread = _nonlinear.narrowed_spread(root, self._spread, self._state_angles)
        weight = self._beta - spread * spread / (self._n + self._kappa)
        values = g.value.values(
            _nonlinear.points(mean, root, spread), cond if g.conditioned else None
        )
        value, scatter = _nonlinear.unscented_moments(values, spread, weight, noise, g.angles)
        return value, _nonlinear.slope(values, root, spread, g.angles), scatter

    def __getstate__(self) -> dict[str, Any]:
        scaling = {"alpha": self._alpha, "beta": self._beta, "kappa": self._kappa}
        return {**super().__getstate__(), **scaling}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set_model(state, state["P"], UnscentedKalmanFilter)
        self._set_scaling(state["alpha"], state["beta"], state["kappa"])
        super().__setstate__(state)
