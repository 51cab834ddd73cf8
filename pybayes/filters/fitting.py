"""Maximum likelihood for the parameters of any Gaussian filter."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
from pybayes._core.types import Array
from pybayes.filters.base import Filter
from pybayes.filters.gaussian import GaussianFilter, log_likelihood

_ROUNDS = 8
_TOLERANCE = 1e-5  # the most log-likelihood that a Newton step may promise at a maximum
_DROP = 1e-3  # of the log-likelihood over a difference step: far above rounding, and still local


@dataclass(frozen=True, eq=False)
class FilterFit:
    """The result of `fit_filter`, for p parameters.

    Attributes
    ----------
    params : ndarray, (p,)
    standard_errors : ndarray, (p,)
    covariance : ndarray, (p, p)
        From the curvature of the log-likelihood. NaN for a parameter on a bound, and for all if
        there is no maximum.
    log_likelihood : float
    converged : bool
        Whether slope and curvature, measured at `params`, show a local maximum.
    message : str
        Why not, otherwise.
    """

    params: Array
    standard_errors: Array
    covariance: Array
    log_likelihood: float
    converged: bool
    message: str


def fit_filter(
    make_filter: Callable[[Array], GaussianFilter],
    initial: ArrayLike,
    ys: ArrayLike,
    conds: ArrayLike | None = None,
    *,
    bounds: Any = None,
) -> FilterFit:
    """Find the parameters whose filter gives a series the highest likelihood.

    Parameters
    ----------
    make_filter : callable
        From parameters (p,) to a Gaussian filter. Each filter is put back as it was after its run,
        so all may share a prior. Parameters for which it or the run raises `ValueError` or
        `ArithmeticError` have no likelihood; at `initial` the error is passed on.
    initial : array_like, (p,)
        Where the search starts. It is local.
    ys, conds
        As for `Filter.run`.
    bounds : sequence of (low, high), optional
        A pair for each parameter, with None for no limit.

    Returns
    -------
    FilterFit

    Examples
    --------
    >>> def local_level(variances):
    ...     prior = pb.GaussPdf([0], [[1e9]])
    ...     R, Q = variances.reshape(2, 1, 1)
    ...     return pb.KalmanFilter([[1]], C=[[1]], Q=Q, R=R, state_pdf=prior)
    >>> flows = pb.datasets.nile()[1]
    >>> fit = pb.fit_filter(local_level, [1000, 1000], flows, bounds=[(0, None)] * 2)
    >>> fit.converged, fit.params.round(-1)
    (True, array([15100.,  1470.]))
    """
    if not callable(make_filter):
        raise TypeError(f"make_filter must be a function, got {type(make_filter).__name__}")
    x = arrays.as_array(np.atleast_1d(arrays.as_floats(initial, "initial")), ("p",), "initial")
    arrays.as_count(len(x), 1, "the number of parameters")
    series = arrays.as_floats(ys, "ys")
    if np.isnan(series).all():
        raise ValueError("ys must hold an observation, but all are missing")
    likelihood = _Likelihood(make_filter, series, conds, *_as_bounds(bounds, x))
    likelihood.evaluate(x)

    for attempt in range(_ROUNDS):
        before = likelihood.best
        # A simplex goes on where gradients cannot, as beside parameters that have no likelihood.
        likelihood.search("Nelder-Mead" if attempt % 2 else "L-BFGS-B")
        fit = _examine(likelihood)
        if fit.converged or (attempt and likelihood.best - before < _TOLERANCE):
            break
    return fit


def _as_bounds(bounds: Any, initial: Array) -> tuple[Array, Array]:
    if hasattr(bounds, "lb"):  # SciPy's Bounds
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub, initial)[:2])
    pairs = arrays.as_floats([(None, None)] * len(initial) if bounds is None else bounds, "bounds")
    arrays.check_shape(pairs, (len(initial), 2), "bounds")
    low, high = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T
    for i in np.flatnonzero((initial < low) | (initial > high)):
        raise ValueError(f"initial[{i}] must lie in [{low[i]}, {high[i]}], got {initial[i]}")
    return low, high


class _Likelihood:
    """The log-likelihood as a function of the parameters, and the best point that it has seen."""

    def __init__(
        self, make_filter: Callable[[Array], Any], ys: Array, conds: Any, low: Array, high: Array
    ) -> None:
        self.make_filter, self.ys, self.conds = make_filter, ys, conds
        self.low, self.high = low, high
        self.best, self.params = -np.inf, np.zeros(len(low))

    def evaluate(self, params: Array) -> float:
        filt = self.make_filter(params.copy())
        if not isinstance(filt, GaussianFilter):
            message = f"make_filter must return a Gaussian filter, got {type(filt).__name__}"
            if isinstance(filt, Filter):
                message += ". For a particle filter's random likelihood, use pybayes.mcmc.sample"
            raise TypeError(message)
        value = log_likelihood(filt, self.ys, self.conds)
        if value > self.best:
            self.best, self.params = value, params.copy()
        return value

    def __call__(self, params: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                return self.evaluate(np.clip(params, self.low, self.high))
        except (ValueError, ArithmeticError):
            return -np.inf

    def search(self, method: str) -> None:
        """Improve on the best point, with each parameter in units of its own size."""
        from scipy.optimize import Bounds, minimize

        scale, start = np.where(self.params == 0, 1, np.abs(self.params)), self.best
        barrier = 1 + abs(start)  # finite, so that a line search can step back from it
        options: dict[str, float] = {"xatol": 1e-6, "fatol": _TOLERANCE / 100}
        if method == "L-BFGS-B":
            options = {"ftol": 1e-12, "eps": 1e-6, "maxiter": 200}
        if (self.low < self.high).any():
            minimize(
                lambda z: min(start - self(z * scale), barrier),
                self.params / scale,
                method=method,
                bounds=Bounds(self.low / scale, self.high / scale),
                options=options,
            )


def _examine(likelihood: _Likelihood) -> FilterFit:
    """Judge the best point by differences of its own, whatever the optimiser made of it."""
    x, top = likelihood.params, likelihood.best
    covariance, message = np.full((len(x), len(x)), np.nan), ""
    room = np.minimum(x - likelihood.low, likelihood.high - x)
    steps = np.array([_difference_step(likelihood, x, top, i) for i in range(len(x))])
    # A parameter too near a bound to show its curvature counts as on it.
    free = np.flatnonzero(room > steps / 30)
    offsets = np.diag(np.minimum(steps, room))[free]

    if np.isnan(steps).any():
        flat = np.flatnonzero(np.isnan(steps)).tolist()
        message = (
            f"the likelihood has no peak in parameters {flat}: it ignores them, or they have run "
            "off to a limit that should be given in bounds"
        )
    elif len(free):
        gradient, information = _derivatives(likelihood, x, top, offsets)
        if not np.isfinite(information).all():
            message = "parameters close to these have no likelihood: give bounds"
        elif np.linalg.eigvalsh(information)[0] <= 1e-4 * information.diagonal().min(initial=1):
            message = "the likelihood is flat or rises along a combination of the parameters"
        else:
            inverse, widths = np.linalg.inv(information), offsets.sum(axis=1)
            covariance[np.ix_(free, free)] = inverse * np.outer(widths, widths)
            likelihood(x + inverse @ gradient @ offsets)
            if gradient @ inverse @ gradient / 2 > _TOLERANCE:
                message = "the search stopped where the likelihood still rises"
    if not message and likelihood.best > top + _TOLERANCE:
        message = "the search stopped where the likelihood still rises"
    errors = np.sqrt(covariance.diagonal())
    return FilterFit(likelihood.params, errors, covariance, likelihood.best, not message, message)


def _difference_step(likelihood: _Likelihood, x: Array, top: float, i: int) -> float:
    """A step in parameter i that changes the log-likelihood by about `_DROP`, or NaN."""
    low, high = likelihood.low[i], likelihood.high[i]
    if low == high:
        return np.inf
    unit, step, short, long = np.eye(len(x))[i], 1e-2 * (abs(x[i]) or 1.0), 0.0, np.inf
    for _ in range(30):
        sides = [side for side in (-step, step) if low <= x[i] + side <= high]
        changes = [abs(likelihood(x + side * unit) - top) for side in sides]
        change = max(changes, default=np.inf)
        if _DROP / 4 < change < 4 * _DROP:
            return step if min(changes) > change / 100 or len(sides) == 1 else np.nan
        short, long = (step, long) if change < _DROP else (short, step)
        step = (
            np.sqrt(short * long) if short and long < np.inf else step * 10 if short else step / 10
        )
    return np.nan


def _derivatives(
    likelihood: _Likelihood, x: Array, top: float, offsets: Array
) -> tuple[Array, Array]:
    """The gradient and minus the Hessian by central differences, in units of the `offsets`."""
    ahead = np.array([likelihood(x + offset) for offset in offsets])
    behind = np.array([likelihood(x - offset) for offset in offsets])
    with np.errstate(invalid="ignore"):
        information = np.diag(2 * top - ahead - behind)
        for i, k in zip(*np.triu_indices(len(offsets), 1), strict=True):
            along, across = offsets[i] + offsets[k], offsets[i] - offsets[k]
            mixed = likelihood(x + across) + likelihood(x - across)
            mixed -= likelihood(x + along) + likelihood(x - along)
            information[i, k] = information[k, i] = mixed / 4
        return (ahead - behind) / 2, information
