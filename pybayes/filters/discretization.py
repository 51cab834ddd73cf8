"""From a model in continuous time to the matrices of a filter's step."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
from pybayes._core.types import Array

_TERMS = 24  # of a series whose k-th term is at most 1 / k!


def discretize(F: ArrayLike, Qc: ArrayLike, dt: ArrayLike) -> tuple[Array, Array]:
    r"""Return the exact transition of :math:`dx = F x \, dt + dw` over a time `dt`.

    .. math:: A = e^{F\,dt}, \qquad Q = \int_0^{dt} e^{F s} Q_c e^{F^T s} ds

    Stiff models and very long or short steps keep their accuracy.

    Parameters
    ----------
    F : array_like, (n, n)
    Qc : array_like, (n, n)
        The spectral density of the noise. For noise that enters through L, it is ``L @ q @ L.T``.
    dt : float or array_like
        The length of the step, or of each of many; not negative.

    Returns
    -------
    A, Q : ndarray, (n, n), or the shape of `dt` and then (n, n)

    Examples
    --------
    A position whose velocity is a random walk:

    >>> A, Q = pb.discretize([[0, 1], [0, 0]], [[0, 0], [0, 1]], 3.0)
    >>> Q.round(9)
    array([[9. , 4.5],
           [4.5, 3. ]])
    """
    drift = arrays.as_array(F, ("n", "n"), "F")
    n = arrays.as_count(len(drift), 1, "the number of rows of F")
    arrays.check_shape(drift, (n, n), "F")
    density = arrays.as_array(Qc, (n, n), "Qc")
    arrays.check_covariance(density, "Qc")
    if hasattr(dt, "total_seconds") or np.asarray(dt).dtype.kind == "m":
        raise TypeError("dt must be in the time unit of F, such as dt / np.timedelta64(1, 's')")
    times = arrays.as_floats(dt, "dt").copy()
    arrays.check_finite(times, "dt")
    if (times < 0).any():
        raise ValueError(f"dt must not be negative, got {times.min()}: are the times in order?")
    if not times.size:
        return np.empty((*times.shape, n, n)), np.empty((*times.shape, n, n))

    steps, index = np.unique(times.ravel(), return_inverse=True)
    with np.errstate(over="ignore", invalid="ignore"):
        A, Q = _scale_and_square(drift, density, steps)
    if not (np.isfinite(A).all() and np.isfinite(Q).all()):
        raise FloatingPointError(f"the state overflows within dt = {steps[-1]}: F is unstable")
    index = index.reshape(times.shape)
    return A.take(index, axis=0), Q.take(index, axis=0)


def _scale_and_square(F: Array, Qc: Array, steps: Array) -> tuple[Array, Array]:
    """A and Q for each of the sorted `steps`: Taylor series over a short time, then doubled.

    SciPy's `expm` would not do. Van Loan's block matrix holds exp(-F dt), which overflows or
    cancels on a long step, and plain squaring loses a slow mode's digits beside a fast one's.
    """
    n = len(F)
    rate = 2 * np.abs(F).sum(axis=1).max() or 1.0
    doublings = np.maximum(np.frexp(rate * steps)[1], 0)
    spans = np.ldexp(rate * steps, -doublings)  # under 1, in units of 1 / rate

    scaled, terms = F / rate, np.empty((_TERMS, 2, n, n))
    terms[0] = scaled, (Qc + Qc.T) / (2 * rate)
    for k in range(1, _TERMS):
        terms[k] = scaled @ terms[k - 1] / (k + 1)
        terms[k, 1] += terms[k, 1].T.copy()
    sums = spans[:, None] ** np.arange(1, _TERMS + 1) @ terms.reshape(_TERMS, -1)
    E, Q = sums.reshape(-1, 2, n, n).swapaxes(0, 1)

    # E = A - I holds the digits of a diagonal entry that is near 1, and A those of a small one.
    eye = np.eye(n)
    A = E + eye
    for done in range(doublings.max()):
        rest = slice(np.searchsorted(doublings, done, side="right"), None)
        a, e = A[rest], E[rest]
        Q[rest] += a @ Q[rest] @ a.swapaxes(1, 2)
        a, e = a @ a, 2 * e + e @ e
        near_one = eye * a > 0.5
        A[rest], E[rest] = np.where(near_one, e + eye, a), np.where(near_one, e, a - eye)
    return A, (Q + Q.swapaxes(1, 2)) / 2
