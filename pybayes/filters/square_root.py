"""The Kalman filter in square-root form."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes._core.roots as roots
import pybayes.wrappers._numpy as _numpy
import pybayes.wrappers._square_root as _square_root
from pybayes._core.types import Array, System, Trace
from pybayes.filters._series import sweep_series
from pybayes.filters.kalman import KalmanFilter
from pybayes.pdfs.gauss import GaussPdf
from pybayes.wrappers._kalman import Stepper
from pybayes.wrappers._square_root import RootStepper


class SquareRootKalmanFilter(KalmanFilter):
    """A `KalmanFilter` that carries a square root of the covariance, for ill-conditioned models.

    It has the same arguments and methods. Filter and smoother change the root only by orthogonal
    transformations, so they keep about twice as many digits where variances differ vastly, and
    take a few times as long. Each step predicts and then updates.

    Attributes
    ----------
    P_sqr : ndarray, (n, n)
        A copy of the upper triangular root, with ``P_sqr.T @ P_sqr`` the covariance ``P.R``.
        Assign any (k, n) root to set both. If ``P.R`` is changed, it is factored afresh.

    Examples
    --------
    >>> prior = pb.GaussPdf([0], [[1e30]])
    >>> kalman = pb.SquareRootKalmanFilter([[1]], C=[[1]], Q=[[0]], R=[[9]], state_pdf=prior)
    >>> kalman.update(5)
    >>> kalman.P_sqr.round(6)
    array([[3.]])
    """

    __slots__ = ("_root", "_squared")

    def _set_model(
        self, A: Any, B: Any, C: Any, D: Any, Q: Any, R: Any, state_pdf: GaussPdf
    ) -> None:
        KalmanFilter._set_model(self, A, B, C, D, Q, R, state_pdf)
        self._root = self._squared = arrays.NOTHING

    @property
    def P_sqr(self) -> Array:
        """A copy of the upper triangular root of ``P.R``, shape (n, n)."""
        return self._present_root().copy()

    @P_sqr.setter
    def P_sqr(self, value: ArrayLike) -> None:
        rows = arrays.as_array(value, ("k", self._n), "P_sqr")
        root = roots.triangle(np.vstack([rows, np.zeros((self._n, self._n))])[None], self._n)[0]
        with np.errstate(over="ignore", invalid="ignore"):
            self._P.R = root.T @ root
        self._root, self._squared = _numpy.contiguous(root), self._P._cov.checked()

    def _present_root(self) -> Array:
        """The carried root, unless the covariance is no longer the one that it gave."""
        if _numpy.same(self._P._cov.checked(), self._squared):
            return self._root
        return self._P._cov.root()

    def _new_stepper(self, j: int) -> Stepper:
        return RootStepper(self._n, j)

    def _loaded_stepper(self, given: dict[str, Any] | None) -> Stepper:
        stepper: Any = KalmanFilter._loaded_stepper(self, given)
        stepper.root = self._present_root()
        return stepper

    def _step(self, predict: bool, y: Any, u: Any, given: dict[str, Any] | None) -> int:
        failure = KalmanFilter._step(self, predict, y, u, given)
        if not failure:
            stepper: Any = self._latest
            self._root, self._squared = stepper.root, self._P._cov.snapshot
        return failure

    def _trace(self, system: System, series: Array, smooth: bool) -> Trace:
        mean, root = self._P._mean.checked(), self._present_root().copy()
        trace = sweep_series(system, series, mean, root, smooth, _square_root.sweep_roots)
        if len(series):
            self._root, self._squared = root, trace.cov[0]
        return trace

    def _checkpoint(self) -> tuple[Any, ...]:
        return KalmanFilter._checkpoint(self), self._root, self._squared

    def _roll_back(self, checkpoint: tuple[Any, ...]) -> None:
        KalmanFilter._roll_back(self, checkpoint[0])
        self._root, self._squared = checkpoint[1:]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "P_sqr": self.P_sqr}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._root = arrays.as_array(state["P_sqr"], (self._n, self._n), "P_sqr")
        self._squared = self._P._cov.checked()
