"""Whether Markov chains have mixed, and how much they are worth.

Both measures follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021): each chain is split in
two, which exposes a drift, and draws are replaced by the normal scores of their ranks, which makes
heavy tails harmless.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
from pybayes._core.types import Array


def r_hat(draws: ArrayLike) -> Any:
    r"""Compare the spread of all draws with the spread inside each half chain.

    .. math:: \hat R = \sqrt{(n - 1) / n + B / W}

    for halves of n draws, whose means have variance B and whose variances have mean W. The result
    is the greater of that for the draws and that for their distances from the median. It nears 1
    as the chains mix.

    Parameters
    ----------
    draws : array_like, (chain, draw, ...)

    Returns
    -------
    float or ndarray, (...)
        NaN for a quantity that never changes, or for fewer than 4 draws a chain.
    """
    return _for_each_quantity(_r_hat, draws)


def effective_sample_size(draws: ArrayLike, kind: str = "bulk") -> Any:
    r"""Return how many independent draws would be as informative as these N.

    .. math:: N / (1 + 2 \sum_{t \ge 1} \rho_t)

    The autocorrelations are summed in pairs for as long as those are positive (Geyer's rule).

    Parameters
    ----------
    draws : array_like, (chain, draw, ...)
    kind : {"bulk", "tail", "mean"}
        For the centre of the distribution, for the worse of its 5% and 95% quantiles, or for the
        mean of the draws as they are.

    Returns
    -------
    float or ndarray, (...)
        NaN for a quantity that never changes, or for fewer than 4 draws a chain.
    """
    measures = {"bulk": _bulk_size, "tail": _tail_size, "mean": _mean_size}
    if not isinstance(kind, str) or kind not in measures:
        raise ValueError(f'kind must be "bulk", "tail" or "mean", got {kind!r}')
    return _for_each_quantity(measures[kind], draws)


def _for_each_quantity(measure: Callable[[Array], float], draws: ArrayLike) -> Any:
    values = np.ascontiguousarray(arrays.as_floats(draws, "draws"))
    if values.ndim < 2:
        raise ValueError(f"draws must have shape (chain, draw, ...), got {values.shape}")
    arrays.check_finite(values, "draws")
    result = np.full(values.shape[2:], np.nan)
    if len(values) and values.shape[1] >= 4:
        for index in np.ndindex(result.shape):
            chains = values[(..., *index)]
            if chains.min() < chains.max():
                result[index] = measure(chains)
    return result if result.ndim else float(result)


def _halves(chains: Array) -> Array:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: Array) -> Array:
    from scipy.special import ndtri  # slow to import, and few programs need it

    _, which, counts = np.unique(chains.ravel(), return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2  # rejections make ties, which share their mean rank
    return ndtri((ranks - 0.375) / (chains.size + 0.25))[which].reshape(chains.shape)


def _spread_ratio(chains: Array) -> float:
    if (chains == chains[:, :1]).all():
        return math.inf if chains.min() < chains.max() else 1.0
    within = chains.var(axis=1, ddof=1).mean()
    return math.sqrt(1 - 1 / chains.shape[1] + chains.mean(axis=1).var(ddof=1) / within)


def _r_hat(chains: Array) -> float:
    halves = _halves(chains)
    distances = np.abs(halves - np.median(halves))
    return max(_spread_ratio(_normal_scores(halves)), _spread_ratio(_normal_scores(distances)))


def _size(chains: Array) -> float:
    if chains.min() == chains.max():
        return chains.size
    n, means = chains.shape[1], chains.mean(axis=1)
    spectra = np.abs(np.fft.rfft(chains - means[:, None], 2 * n)) ** 2
    covariances = np.fft.irfft(spectra.mean(axis=0))[:n] / n
    within, overall = covariances[0] * n / (n - 1), covariances[0] + means.var(ddof=1)
    rho = 1 - (within - covariances) / overall
    rho[0] = 1
    pairs = rho[: 2 * max((n - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    ends = np.flatnonzero(pairs <= 0)
    kept = ends[0] if len(ends) else len(pairs) - 1
    time = 2 * np.minimum.accumulate(pairs[:kept]).sum() - 1 + max(rho[2 * kept], 0)
    return chains.size / max(time, 1 / math.log10(chains.size))


def _bulk_size(chains: Array) -> float:
    return _size(_normal_scores(_halves(chains)))


def _mean_size(chains: Array) -> float:
    return _size(_halves(chains / np.abs(chains).max()))


def _tail_size(chains: Array) -> float:
    edges = np.quantile(chains, [0.05, 0.95])
    return min([_size(_halves((chains <= edge).astype(float))) for edge in edges])
