"""What the Kalman kernels read and write.

A sweep handles G *groups*. The S series of a group share their matrices and their gaps, and so one
covariance pass. A group may carry extra *free* columns of means, which see zeros for data and no
offsets: each is the filter's response to a change in its starting mean, as a diffuse start needs.
With them a group has M >= S columns. All arrays are contiguous float64.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]


class Part(NamedTuple):
    """A matrix or an offset of a model, for every group and step."""

    values: Array
    """Shape (G or 1, K, ...). Without `index`, K is 1 for a constant part and T otherwise."""
    index: Any = None
    """Which of the K values each step uses: intp, shape (T,)."""

    def at(self, step: int) -> Array:
        """Return the value at one step, shape (G or 1, ...)."""
        if self.index is not None:
            return self.values[:, self.index[step]]
        return self.values[:, step if self.values.shape[1] > 1 else 0]

    def between(self, start: int, stop: int) -> Part:
        """Return the part for steps ``start:stop``."""
        if self.index is not None:
            return Part(self.values, self.index[start:stop])
        return Part(self.values[:, start:stop].copy()) if self.values.shape[1] > 1 else self

    def of_groups(self, groups: Any) -> Part:
        """Return the part for a slice or an index array of the groups."""
        return Part(self.values[groups], self.index) if len(self.values) > 1 else self


class System(NamedTuple):
    """x' = A x + b + N(0, Q) and y = C x + d + N(0, R), for n states and j outputs."""

    A: Part
    Q: Part
    C: Part
    R: Part
    b: Part | None = None
    d: Part | None = None

    def between(self, start: int, stop: int) -> System:
        """Return the system for steps ``start:stop``."""
        return System._make([part and part.between(start, stop) for part in self])

    def of_groups(self, groups: Any) -> System:
        """Return the system for a slice or an index array of the groups."""
        return System._make([part and part.of_groups(groups) for part in self])


class Trace(NamedTuple):
    """The results of a sweep. The per-step fields are None unless they were asked for."""

    mean: Array
    """(G, M, n): where the sweep ended, and so where the next one would start."""
    cov: Array
    """(G, n, n)."""
    log_likelihood: Array
    """(G, S): -inf for a series that contradicts an output which has no variance."""
    log_norm: Array
    """(G,): the log-likelihood plus half the sum of the squared `innovations`."""
    log_likelihoods: Any = None
    """(G, S, T)."""
    means: Any = None
    """(G, M, T, n): filtered or smoothed."""
    covs: Any = None
    """(G, T, n, n)."""
    predicted_means: Any = None
    """(G, M, T, n): after the transition of step t."""
    predicted_covs: Any = None
    """(G, T, n, n)."""
    observation_means: Any = None
    """(G, M, T, j): of y[t] given the steps before it. With 1 for T, of the last step."""
    observation_covs: Any = None
    """(G, T, j, j)."""
    innovations: Any = None
    """(G, M, T, j): whitened one output after another; 0 where missing or without variance."""


# (row, column, slot, weight): one addend of an entry of a `LaneFilter`'s matrix.
Term: TypeAlias = tuple[Any, Any, int, Any]


class LaneResult(NamedTuple):
    """What a `LaneFilter` gives for G members and S series; NaN for a member that fails.

    The log-likelihood is -(count log(2 pi) + log_det + squares) / 2.
    """

    log_det: Array
    """(G,)."""
    count: Array  # type: ignore[assignment]
    """(G,): the observations, less the diffuse directions that they determine."""
    pivot_share: Array
    """(G,): the least share of a diffuse direction's effect that no earlier direction has too."""
    squares: Array
    """(G, S)."""
    means: Array
    """(G, S, n): predicted for the step after the last."""
    covs: Array
    """(G, n, n)."""
    predictions: Array
    """(G, S, keep): of y[t] given the steps before it."""
    variances: Array
    """(G, keep): infinite where that depends on a direction not yet determined."""
