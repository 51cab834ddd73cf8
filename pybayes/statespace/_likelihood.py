"""One pass over the data that keeps nothing per step: likelihoods, and the state at the end.

Arguments are in the kernels' form and are trusted. `system` and `start` have G or 1 groups; `ys`
is (G or 1, S, T, j) in any layout; `mask` is None or (G or 1, T), true at steps to leave out.

A diffuse start is carried as free columns, a stretch of steps at a time, until the data determine
its coefficients well. They then join the state, and the filter goes on as an ordinary one.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

import pybayes._core.sweeps as sweeps
import pybayes.statespace._regression as regression
import pybayes.wrappers._diffuse as _diffuse
import pybayes.wrappers._kalman as _kalman
from pybayes._core.sweeps import Kernel
from pybayes._core.types import Array, System, Trace
from pybayes.statespace._regression import Estimate, Evidence
from pybayes.statespace._start import Start

_BLOCK = 1 << 16  # how many numbers are worth holding at once for a stretch of steps


class Score(NamedTuple):
    """A log-likelihood in pieces: it is log_norm - squares / 2.

    With every covariance multiplied by s it is log_norm - (count log s + squares / s) / 2, which
    is greatest at s = squares / count.
    """

    log_norm: Array
    """(G,)."""
    squares: Array
    """(G, S): inf for a series that contradicts an output which has no variance."""
    count: Any
    """(G,): the observations, less the number of diffuse directions that they determine."""


class Pass:
    """A filter on its way through a batch of series.

    Attributes
    ----------
    columns : ndarray, (G, S + k, n)
    cov : ndarray, (G, n, n)
        The state predicted for step `step`; after `finish`, the k free columns are the
        directions that the data left undetermined.
    log_norm, squares, rank
        What the steps so far add to a `Score`, but for those in `evidence`.
    """

    def __init__(
        self, system: System, ys: Array, start: Start, mask: Any, kernel: Kernel | None
    ) -> None:
        self.system, self.ys, self.mask = system, ys, mask
        self.kernel = kernel or _kalman.sweep
        counts = [len(part.values) for part in system if part] + [len(start.mean), len(start.cov)]
        counts += [len(ys), 1 if mask is None else len(mask)]
        self.groups = groups = min(counts) and max(counts)
        self.series, self.steps = ys.shape[1:3]
        n, k = start.mean.shape[-1], len(start.diffuse) if groups else 0
        self.columns = np.zeros((groups, self.series + k, n))
        self.columns[:, : self.series] = start.mean[:, None]
        self.cov = np.empty((groups, n, n))
        self.cov[:] = start.cov
        self.step = 0
        self.log_norm, self.squares = np.zeros(groups), np.zeros((groups, self.series))
        self.rank: Any = 0
        self.evidence: Evidence | None = None
        self.floor: Any = None
        self.states = start.diffuse
        if k:
            _diffuse.open_states(system, start.diffuse, self.columns, self.cov)

    @property
    def free(self) -> int:
        return self.columns.shape[1] - self.series

    def stretch(self) -> int:
        """How many steps to take next: while there are free columns, twice as many as so far."""
        left = self.steps - self.step
        held = max(self.groups * self.columns.shape[1] * self.ys.shape[3], 1)
        if self.free:
            least = 3 * self.free // 2 + 8
            return min(left, max(least, min(2 * self.step, 4 * _BLOCK // held)))
        in_place = self.mask is None and len(self.ys) == self.groups and self.ys.flags.c_contiguous
        if in_place or self.kernel is not _kalman.sweep:  # a square root is lost between sweeps
            return left
        return min(left, max(_BLOCK // held, 512))

    def sweep(self, steps: int, keep: Collection[str] = (), smooth: bool = False) -> Trace:
        """Move `columns` and `cov` on by some steps."""
        start, stop = self.step, self.step + steps
        ys = self.ys[:, :, start:stop]
        in_place = len(ys) == self.groups and ys.flags.c_contiguous and ys.flags.aligned
        if self.mask is not None or not in_place:
            given, ys = ys, np.empty((self.groups, *ys.shape[1:]))
            ys[:] = given
            if self.mask is not None:
                np.copyto(ys, np.nan, where=self.mask[:, None, start:stop, None])
        trace = sweeps.sweep(
            self.system if steps == self.steps else self.system.between(start, stop),
            ys,
            self.columns,
            self.cov,
            predict_first=False,
            keep=keep,
            smooth=smooth,
            kernel=self.kernel,
        )
        self.columns, self.cov, self.step = trace.mean, trace.cov, stop
        return trace

    def solve(self, evidence: Evidence) -> Estimate:
        """Estimate the free columns' coefficients; `evidence` may have axes before the groups."""
        estimate = regression.solve_regular(evidence, self.step, self.floor)
        if estimate is not None:
            return estimate
        feeds = self.system.A.values.any((0, 1)).take(self.states, 0).take(self.states, 1)
        return regression.solve_singular(evidence, self.step, self.floor, feeds)

    def account(self, trace: Trace) -> None:
        """Score a sweep, which must have kept its innovations if there are free columns."""
        self.log_norm += trace.log_norm
        if trace.innovations is None:
            self.squares += 2 * (trace.log_norm[:, None] - trace.log_likelihood)
            return
        self.squares[trace.log_likelihood == -np.inf] = np.inf
        if not self.free:
            self.squares += np.einsum("gstj,gstj->gs", trace.innovations, trace.innovations)
            return
        self.evidence = regression.absorb(self.evidence, trace.innovations, self.series)
        estimate = self.solve(self.evidence)
        if estimate.settled or self.step == self.steps:
            self.columns, self.cov, unknown = regression.collapse(estimate, self.columns, self.cov)
            if unknown is not None:
                self.columns = np.concatenate([self.columns, unknown], axis=1)
            self.log_norm -= estimate.log_det
            self.squares += estimate.squares
            self.rank = self.rank + estimate.rank
            self.evidence, self.floor = None, estimate.floor

    def finish(self, exact_squares: bool = False) -> Pass:
        """Take all the steps that are left.

        Without `exact_squares`, `squares` is only as accurate as the log-likelihood needs.
        """
        with np.errstate(all="ignore"):  # overflow shows in the results
            while self.step < self.steps:
                keep = ("innovations",) if exact_squares or self.free else ()
                self.account(self.sweep(self.stretch(), keep))
        return self

    def log_likelihood(self) -> Array:
        """The total after `finish`, (G, S)."""
        return self.log_norm[:, None] - 0.5 * self.squares


def score(system: System, ys: Array, start: Start) -> Score:
    """The log-likelihood, in the pieces that a fit needs. Overflow gives NaN, not an error."""
    done = Pass(system, ys, start, None, None).finish(True)
    count = np.empty(done.groups, np.intp)
    seen = ys[:, 0] == ys[:, 0]
    count[:] = (np.count_nonzero(seen) if len(seen) == 1 else seen.sum((1, 2))) - done.rank
    return Score(done.log_norm, done.squares, count)
