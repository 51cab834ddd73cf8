"""What all filters with a Gaussian posterior share."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes._arrays as arrays
import pybayes.wrappers._linalg as _linalg
import pybayes.wrappers._numpy as _numpy
from pybayes.filters.base import Filter
from pybayes.pdfs.gauss import GaussPdf
from pybayes.wrappers._numpy import Array, Tracked


class GaussianFilter(Filter):
    """Base of the filters whose posterior is a `GaussPdf`.

    Attributes
    ----------
    n, j : int
        The numbers of states and of outputs.
    P : GaussPdf
        The posterior: the ``state_pdf`` object that the filter was given.
    S : GaussPdf
        The density that the latest step predicted for its observation.
    """

    __slots__ = ("_P", "_S", "_j", "_n", "_observed")

    def _set_densities(self, state_pdf: GaussPdf, j: int) -> None:
        self._P = _as_state(state_pdf)
        self._n, self._j = len(self._P._mean.checked()), j
        self._S, self._observed = blank_outputs(j)

    @property
    def n(self) -> int:
        return self._n

    @property
    def j(self) -> int:
        return self._j

    @property
    def P(self) -> GaussPdf:
        return self._P

    @P.setter
    def P(self, value: GaussPdf) -> None:
        arrays.check_shape(_as_state(value).mu, (self._n,), "the mean of P")
        self._P = value

    @property
    def S(self) -> GaussPdf:
        return self._S

    @property
    def innovation(self) -> Array:
        """The latest observation less its prediction, NaN where it was missing."""
        return self._residual(self._observed.snapshot)

    @property
    def nis(self) -> float:
        """The normalised innovation squared, v' S^-1 v, over the latest observed outputs.

        If the model is right it is chi-square, with one degree of freedom for each of them.
        """
        v, root = self._observed_part(self._observed.snapshot)
        kept = root.diagonal() > 0
        whitened = np.linalg.solve(root[np.ix_(kept, kept)].T, v[kept])
        return float(whitened @ whitened)

    def predict(self, cond: ArrayLike | None = None) -> None:
        """Move one step on without an observation: the first half of `bayes`."""
        raise NotImplementedError(f"{type(self).__name__} does not implement predict()")

    def update(self, yt: ArrayLike, cond: ArrayLike | None = None) -> None:
        """Take in an observation of the present step: the second half of `bayes`."""
        raise NotImplementedError(f"{type(self).__name__} does not implement update()")

    def posterior(self) -> GaussPdf:
        return self._P

    def evidence_log(self, yt: ArrayLike) -> float:
        mean = self._S._mean.checked()
        y = arrays.as_observation(yt, len(mean), "yt")
        v, root = self._observed_part(y)
        mean = mean[y == y]
        return _linalg.gauss_log_density(mean + v, mean, root)

    def _checkpoint(self) -> tuple[Any, ...]:
        """All that a step changes, for `_roll_back`. Holding a snapshot keeps it as it is."""
        tracked = self._P._mean, self._P._cov, self._S._mean, self._S._cov, self._observed
        return self._P, self._S, self._observed, [(x, x.array, x.snapshot) for x in tracked]

    def _roll_back(self, checkpoint: tuple[Any, ...]) -> None:
        self._P, self._S, self._observed = checkpoint[:3]
        for tracked, array, snapshot in checkpoint[3]:
            tracked.track(array, snapshot)

    def _residual(self, y: Array) -> Array:
        return y - self._S._mean.checked()

    def _observed_part(self, y: Array) -> tuple[Array, Array]:
        """The residual of `y` and the root of its covariance, without the missing outputs."""
        v = self._residual(y)
        if _numpy.all_finite(y):
            return v, self._S._cov.root()
        seen = y == y
        return v[seen], _linalg.cholesky(self._S._cov.checked()[np.ix_(seen, seen)].copy())

    def __getstate__(self) -> dict[str, Any]:
        densities = {"P": self._P, "S": self._S, "observed": self._observed.snapshot}
        return {**super().__getstate__(), **densities, "j": self._j}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_densities(state["P"], state["j"])
        self._S, self._observed = state["S"], blank_outputs(len(state["observed"]))[1]
        self._observed.overwrite(state["observed"])


def blank_outputs(j: int) -> tuple[GaussPdf, Tracked]:
    """Room for the predicted density of `j` outputs, and for their observed values."""
    observed = Tracked()
    observed.track(np.full(j, np.nan), np.full(j, np.nan))
    return GaussPdf(np.zeros(j), np.zeros((j, j))), observed


def _as_state(pdf: Any) -> GaussPdf:
    if not isinstance(pdf, GaussPdf):
        raise TypeError(f"state_pdf must be a GaussPdf, got {type(pdf).__name__}")
    return pdf
