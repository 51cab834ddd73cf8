"""The unscented Kalman filter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
from pybayes.filters.nonlinear import NonlinearFilter, TermLike
from pybayes.pdfs.gauss import GaussPdf


class UnscentedKalmanFilter(NonlinearFilter):
    r"""The Kalman filter on sigma points, for the model of `ExtendedKalmanFilter`.

    The 2 n + 1 points are the mean and, to either side of it, :math:`\alpha \sqrt{n + \kappa}`
    times each row of the covariance's Cholesky root. They are drawn afresh for f and for h. Each
    step predicts and then updates, so `state_pdf` is the prior on the step before the first
    observation.

    Parameters
    ----------
    f, h, Q, R, state_pdf, state_angles, obs_angles, obs_size
        As for `ExtendedKalmanFilter`. Where a point's angle would lie over a quarter turn from
        the mean, and so might pass for one on the other side, that step uses a smaller `alpha`.
    vectorized : bool
        If true, f and h get all points in one call, (2 n + 1, n), and return a row for each.
    alpha, beta, kappa : float
        Van der Merwe's parameters. The defaults give no point a negative weight; ``beta=0`` makes
        them the cubature filter. Values with :math:`\alpha^2 \kappa + n \beta < 0` can give
        indefinite covariances, and are refused. Where the rounding of f or h would swamp the
        differences of a small `alpha`, that step uses 0.9.

    Examples
    --------
    >>> prior = pb.GaussPdf([3], [[2]])
    >>> ukf = pb.UnscentedKalmanFilter(np.square, [[1]], Q=[[0]], R=[[1]], state_pdf=prior)
    >>> ukf.predict()
    >>> ukf.posterior().mean().round(6)
    array([11.])
    """

    __slots__ = ("_alpha", "_beta", "_kappa")

    def __init__(
        self,
        f: TermLike,
        h: TermLike,
        Q: TermLike,
        R: TermLike,
        state_pdf: GaussPdf,
        *,
        state_angles: Sequence[int] = (),
        obs_angles: Sequence[int] = (),
        obs_size: int | None = None,
        vectorized: bool = False,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
    ) -> None:
        given: dict[str, Any] = {"f": f, "h": h, "Q": Q, "R": R, "vectorized": vectorized}
        given.update(state_angles=state_angles, obs_angles=obs_angles, obs_size=obs_size)
        self._set_model(given, state_pdf)
        self._set_scaling(alpha, beta, kappa)
        self._claim()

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
        scale = self._n + self._kappa
        self._scaling = self._alpha * math.sqrt(scale), self._beta, scale

    @property
    def alpha(self) -> float:
        """How far the points spread."""
        return self._alpha

    @property
    def beta(self) -> float:
        """The extra weight of the central point in covariances."""
        return self._beta

    @property
    def kappa(self) -> float:
        """What is added to n in the spread."""
        return self._kappa

    def update(
        self,
        yt: ArrayLike,
        cond: ArrayLike | None = None,
        h: TermLike | None = None,
        R: TermLike | None = None,
        obs_angles: Sequence[int] | None = None,
    ) -> None:
        """Take in an observation of the present step: the second half of `bayes`.

        The other arguments describe another sensor, of any number of outputs, for this call only.
        The filter's own angles belong to its own h, and are not applied to another.
        """
        self._update(yt, cond, h, R, obs_angles, None)

    def __getstate__(self) -> dict[str, Any]:
        scaling = {"alpha": self._alpha, "beta": self._beta, "kappa": self._kappa}
        return {**super().__getstate__(), **scaling}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_scaling(state["alpha"], state["beta"], state["kappa"])
