"""The interface of every filter."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

import pybayes._core.arrays as arrays
from pybayes._core.state import Saveable
from pybayes._core.types import Array
from pybayes.pdfs.base import Pdf


class _Moments(NamedTuple):
    means: Array
    covs: Array
    log_likelihoods: Array


class Estimates(_Moments):
    """The state's moments at each step of a series, from `Filter.run` or `Filter.smooth`.

    It unpacks into its first three attributes. The others are None where they have no meaning.

    Attributes
    ----------
    means : ndarray, (T, n)
    covs : ndarray, (T, n, n)
    log_likelihoods : ndarray, (T,)
        The log density of each observation given those before it; 0 where missing or rejected.
    effective_sizes : ndarray, (T,)
        A particle filter's effective sample size at each step, before resampling.
    rejected : ndarray of bool, (T,)
        The observations that a `gate` skipped.
    variances : ndarray, (T, n)
        An ensemble filter's diagonals of `covs`, which it may leave as None.
    """

    effective_sizes: Array | None = None
    rejected: NDArray[np.bool_] | None = None
    variances: Array | None = None

    def _replace(self, **changes: Any) -> Estimates:
        """Return a copy with other values for any of the attributes."""
        extras = {name: changes.pop(name, getattr(self, name)) for name in _EXTRAS}
        out = Estimates(*_Moments(*self)._replace(**changes))
        vars(out).update(extras)
        return out


_EXTRAS = ("effective_sizes", "rejected", "variances")


class Filter(Saveable):
    """A recursive Bayesian estimator.

    Each step predicts and then updates, so the prior is on the step before the first observation.
    """

    __slots__ = ()

    def bayes(self, yt: ArrayLike, cond: ArrayLike | None = None) -> bool:
        """Move one step on, and take in an observation.

        Parameters
        ----------
        yt : array_like, (j,)
            The observation, NaN where missing. A number will do if j is 1.
        cond : array_like, (k,), optional
            The step's condition, such as a control input.

        Returns
        -------
        bool
            Always True. The estimate is `posterior()`.
        """
        raise NotImplementedError(f"{type(self).__name__} does not implement bayes()")

    def posterior(self) -> Pdf:
        """Return the density of the state: the filter's own object, which the next step changes."""
        raise NotImplementedError(f"{type(self).__name__} does not implement posterior()")

    def evidence_log(self, yt: ArrayLike) -> float:
        """Return the log density of `yt` as the latest step predicted it; call it after `bayes`."""
        raise NotImplementedError(f"{type(self).__name__} does not implement evidence_log()")

    def run(self, ys: ArrayLike, conds: ArrayLike | None = None) -> Estimates:
        """Filter a series, leaving the filter where one `bayes` call a step would.

        The filter's present state is the prior, on the step before ``ys[0]``.

        Parameters
        ----------
        ys : array_like, (T, j) or (T,)
            Observations, NaN where missing.
        conds : array_like, (T, k) or (T,), optional
            The condition of each step.
        """
        series = _rows(ys, "ys")
        out = blank_estimates(len(series), self.posterior().shape())
        for _ in step_through(self, series, conds, out):
            pass
        return out

    def smooth(self, ys: ArrayLike, conds: ArrayLike | None = None) -> Estimates:
        """As `run`, but given all of `ys`. A filter with no smoother raises NotImplementedError."""
        raise NotImplementedError(f"{type(self).__name__} does not implement smooth()")


def blank_estimates(count: int, size: int) -> Estimates:
    """Room for `count` steps of a state of `size` coordinates."""
    return Estimates(np.empty((count, size)), np.empty((count, size, size)), np.empty(count))


def step_through(filt: Any, series: Array, conds: Any, out: Estimates) -> Iterator[tuple[int, Any]]:
    """Fill `out` through a filter's public methods, yielding each step's number and condition."""
    if conds is not None:
        conds = _rows(conds, "conds")
        arrays.check_shape(conds, (len(series), "k"), "conds")
    for t, y in enumerate(series):
        cond = None if conds is None else conds[t]
        filt.bayes(y.copy(), None if cond is None else cond.copy())  # it may write to them
        pdf = filt.posterior()
        out.means[t] = pdf.mean()
        # A density that knows only its variances gives a diagonal.
        out.covs[t] = pdf.covariance() if hasattr(pdf, "covariance") else np.diag(pdf.variance())
        out.log_likelihoods[t] = filt.evidence_log(y)
        yield t, cond


def _rows(values: ArrayLike, name: str) -> Array:
    array = arrays.as_floats(values, name)
    return arrays.as_series(array, array.shape[-1] if array.ndim > 1 else 1, name)
