"""The Rauch-Tung-Striebel smoother of any Gaussian filter, from a record of its steps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

import pybayes.wrappers._kalman as _kalman
import pybayes.wrappers._linalg as _linalg
import pybayes.wrappers._nonlinear as _nonlinear
from pybayes._core.types import Array, Part, System


class Transition:
    """The linear model x' = A x + b + N(0, Q) that led from a posterior to the next step's prior.

    A step may predict any number of times, and may edit the state: a change to the mean counts as
    part of b, and one to the covariance as part of Q.

    Attributes
    ----------
    A, Q : ndarray or None
        None while there has been no prediction, or no noise.
    mean, cov : ndarray
        The moments that it has led to.
    closed : bool
        Whether an observation has been taken in, after which nothing counts.
    updated : ndarray or None
        The covariance that the latest built-in update left.
    """

    __slots__ = ("A", "Q", "closed", "cov", "mean", "updated")

    def __init__(self, mean: Array, cov: Array) -> None:
        self.A: Any = None
        self.Q: Any = None
        self.updated: Any = None
        self.mean, self.cov, self.closed = mean, cov, False

    def edit(self, mean: Array, cov: Array) -> None:
        """Note that the moments are now these."""
        if cov is not self.cov:
            self.Q = cov - self.cov if self.Q is None else self.Q + (cov - self.cov)
        self.mean, self.cov = mean, cov

    def predict(self, A: Array, Q: Array, cov_before: Array, mean: Array, cov: Array) -> None:
        """Note a prediction that started from `cov_before` and gave `mean` and `cov`."""
        self.edit(mean, cov_before)
        self.A = A.copy() if self.A is None else A @ self.A
        self.Q = Q.copy() if self.Q is None else A @ self.Q @ A.T + Q
        self.cov = cov


def merged_transition(
    parts: Sequence[Transition],
    weights: Array,
    starts: Sequence[tuple[Array, Array]],
    before: tuple[Array, Array],
    after: tuple[Array, Array],
    angles: Any,
) -> tuple[Array, Array]:
    """The A and Q that give a mixture's covariance across a step, from moments `before` to `after`.

    Each of its parts went from the moments in `starts` by its own transition.
    """
    cross = np.zeros(before[1].shape)
    for part, weight, (mean, cov) in zip(parts, weights, starts, strict=True):
        ahead = _nonlinear.wrapped_sum(part.mean, -1, after[0], angles)
        behind = _nonlinear.wrapped_sum(mean, -1, before[0], angles)
        cross += weight * (part.A @ cov + np.outer(ahead, behind))
    # In units of the deviations, so that no small coordinate passes for a singular direction.
    scale = np.sqrt(np.where(before[1].diagonal() > 0, before[1].diagonal(), 1))
    A = (cross / scale) @ np.linalg.pinv(before[1] / np.outer(scale, scale), 1e-13, True) / scale
    return A, after[1] - A @ before[1] @ A.T


def _is_wider(cov: Array, before: Array | None) -> bool:
    if before is None or np.array_equal(cov, before):
        return False
    return not _linalg.covariance_fault(cov - before)[1]


def smooth_filtered(transitions: Sequence[Any], means: Array, covs: Array, angles: Any) -> None:
    """Smooth filtered moments in place. A `Transition` leads to each; the first may be None.

    Where a step has widened its covariance after the update, that is noise of the next transition.
    """
    if len(transitions) < 2:
        return
    padded = [transitions[1], *transitions[1:]]
    As, Qs = np.array([x.A for x in padded]), np.array([x.Q for x in padded])
    for t, transition in enumerate(transitions[:-1]):
        if transition is not None and _is_wider(covs[t], transition.updated):
            Qs[t + 1] += As[t + 1] @ (covs[t] - transition.updated) @ As[t + 1].T
            covs[t] = transition.updated
    A, Q = Part(As[None]), Part(Qs[None])
    # The kernel smooths the error of each filtered mean, in which angles are short differences.
    b = _nonlinear.wrapped_sum(np.array([x.mean for x in padded]), -1, means, angles)
    errors = np.zeros(means.shape)
    system = System(A, Q, A, Q, Part(b[None]))  # C and R are not read
    _kalman.smooth_filtered(system, errors[None, None], covs[None], True)
    means[:] = _nonlinear.wrapped_sum(means, 1, errors, angles)
