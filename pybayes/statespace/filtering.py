"""Likelihoods and filtered, smoothed and forecast moments from any start, in the kernels' shapes.

Arguments are trusted. `system` and `start` have G or 1 groups; `ys` is (G or 1, S, T, j) in any
layout; `mask` is None or (G or 1, T), true at steps to leave out.

A diffuse start is carried as free columns, a stretch of steps at a time, until the data determine
its coefficients well. They then join the state, and the filter goes on as an ordinary one. Where
the data leave a direction undetermined, a mean is its limit and the variances that depend on it
are infinite. Columns that the transition distorts before the data show them are replaced as
`rebasing` describes.
"""

from __future__ import annotations

import sys
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

import pybayes._core.sweeps as sweeps
import pybayes.statespace.diffuse as diffuse
import pybayes.statespace.rebasing as rebasing
import pybayes.wrappers._diffuse as _diffuse
import pybayes.wrappers._kalman as _kalman
import pybayes.wrappers._numpy as _numpy
from pybayes._core.sweeps import Kernel
from pybayes._core.types import Array, System, Trace
from pybayes.statespace.diffuse import Estimate, Evidence
from pybayes.statespace.systems import Start

_BLOCK = 1 << 16  # how many numbers are worth holding at once for a stretch of steps
_UNLIMITED = sys.maxsize


def check_overflow(*results: Array) -> None:
    """Refuse results that hold NaN, which only overflow can cause."""
    for result in results:
        if not _numpy.all_finite(_numpy.contiguous(result)) and np.isnan(result.min()):
            raise FloatingPointError(
                "the state overflowed: the model is unstable or its numbers are too large"
            )


class Likelihood(NamedTuple):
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


def _first_stretch(free: int) -> int:
    """A number of steps that usually determines so many free columns."""
    return 3 * free // 2 + 8


def filter_series(system: System, ys: Array, start: Start) -> Any:
    """One series' log-likelihood and next state in one call, or None if that declines."""
    mean, cov, states = _numpy.contiguous(start[0]), _numpy.contiguous(start[1]), start[2]
    head = _first_stretch(len(states))
    rounding = diffuse.rounding_after(head)
    return _diffuse.filter_series(system, ys, mean, cov, states, head, diffuse.SETTLED, rounding)


class ForwardFilter:
    """A filter on its way through a batch of series.

    Attributes
    ----------
    columns : ndarray, (G, S + k, n)
    cov : ndarray, (G, n, n)
        The state predicted for step `step`; after `finish`, the k free columns are the
        directions that the data left undetermined.
    log_norm, squares, rank
        What the steps so far add to a `Likelihood`, but for those in `evidence`.
    safe_steps, span : int
        The longest stretch after the free columns were replaced, and the longest one now.
    changes : list of rebasing.Change
        How the free columns came from the first ones; `replaced` is the last step at which they
        were distorted.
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
        self.changes: list[rebasing.Change] = []
        self.replaced, self.safe_steps = 0, _UNLIMITED
        self.span = _UNLIMITED
        if k:
            _diffuse.open_states(system, start.diffuse, self.columns, self.cov)
            if self._may_hide_states(0, self.stretch()):
                self.span = self.safe_steps = rebasing.safe_steps(system.A.values, start.diffuse)
                self.first_variances = self.cov.diagonal(0, 1, 2).copy()

    def _may_hide_states(self, start: int, stop: int) -> bool:
        """Tell whether these steps, if enough, might not show a state that later ones do."""
        if self.system.C.values.shape[1] > 1:
            return True
        if self.mask is not None and self.mask[:, start:stop].any():
            return True
        return not _numpy.all_finite(_numpy.contiguous(self.ys[:, :, start:stop]))

    @property
    def free(self) -> int:
        return self.columns.shape[1] - self.series

    def stretch(self) -> int:
        """How many steps to take next: while there are free columns, twice as many as so far."""
        left = self.steps - self.step
        held = max(self.groups * self.columns.shape[1] * self.ys.shape[3], 1)
        if self.free:
            least = _first_stretch(self.free)
            return min(left, self.span, max(least, min(2 * self.step, 4 * _BLOCK // held)))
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
        estimate = diffuse.solve_regular(evidence, self.step, self.floor)
        if estimate is None:
            feeds = self.system.A.values.any((0, 1)).take(self.states, 0).take(self.states, 1)
            estimate = diffuse.solve_singular(evidence, self.step, self.floor, feeds)
        if self.replaced and np.any(estimate.rank):
            jacobian = rebasing.log_volume(np.eye(self.free), self.changes)
            if estimate.unknown is not None:
                jacobian = jacobian - rebasing.log_volume(estimate.unknown, self.changes)
            estimate = estimate._replace(log_det=estimate.log_det - jacobian)
        return estimate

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
        self.evidence = diffuse.absorb(self.evidence, trace.innovations, self.series)
        estimate = self.solve(self.evidence)
        distorted = self.safe_steps < _UNLIMITED and self._check_distortion(estimate)
        if distorted or estimate.settled or self.step == self.steps:
            self._join(estimate, distorted)

    def _check_distortion(self, estimate: Estimate) -> bool:
        """Tell whether the undetermined directions need new columns, and set the next `span`."""
        factor, n = 1.0, self.cov.shape[-1]
        if self.step >= n and not self._may_hide_states(self.step - n, self.step):
            # What is left will never show, and new columns would only magnify its rounding.
            self.span = self.safe_steps = _UNLIMITED
            return False
        if estimate.unknown is not None and self.step < self.steps:
            factor = rebasing.distortion(diffuse.collapse(estimate, self.columns, self.cov)[2])
        if factor > rebasing.DISTORTION:
            self.span, self.replaced = self.safe_steps, self.step
        elif factor * factor < rebasing.DISTORTION:
            self.span = min(2 * self.span, self.steps)
        return factor > rebasing.DISTORTION

    def _join(self, estimate: Estimate, distorted: bool) -> None:
        """Put what is determined into the state, and keep the rest as free columns."""
        self.columns, self.cov, free = diffuse.collapse(estimate, self.columns, self.cov)
        self.log_norm -= estimate.log_det
        self.squares += estimate.squares
        self.rank = self.rank + estimate.rank
        self.evidence, self.floor = None, estimate.floor
        if free is None:
            return
        if distorted:
            free, mixed, pivots = rebasing.echelon(free)
            moments = rebasing.narrow(self.columns, self.cov, free, pivots, self.first_variances)
            self.columns, self.cov = moments
            shares = np.abs(mixed) / np.abs(mixed).max(2, keepdims=True)
            self.floor = (shares @ self.floor[..., None])[..., 0]
            self.changes.append(rebasing.Change(estimate.unknown, mixed))
        elif self.replaced:
            self.changes.append(rebasing.Change(estimate.unknown, np.eye(free.shape[1])))
        self.columns = np.concatenate([self.columns, free], axis=1)

    def finish(self, exact_squares: bool = False) -> ForwardFilter:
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


def likelihood(system: System, ys: Array, start: Start) -> Likelihood:
    """The log-likelihood, in the pieces that a fit needs. Overflow gives NaN, not an error."""
    done = ForwardFilter(system, ys, start, None, None).finish(True)
    count = np.empty(done.groups, np.intp)
    seen = ys[:, 0] == ys[:, 0]
    count[:] = (np.count_nonzero(seen) if len(seen) == 1 else seen.sum((1, 2))) - done.rank
    return Likelihood(done.log_norm, done.squares, count)


# A state's response to its start under this is nothing, so the later steps need no correction.
_FORGOTTEN = 1e-100
_COMBINED = 1 << 18  # how many numbers an intermediate result may take for a stretch of steps

_FIELDS = (
    "log_likelihoods",
    "means",
    "covs",
    "predicted_means",
    "predicted_covs",
    "observation_means",
    "observation_covs",
)


class Smoothed(NamedTuple):
    """The states given the whole series."""

    means: Array
    """(G, S, T, n)."""
    covs: Array
    """(G, T, n, n): the finite part. `diffuse.unbounded` adds the rest."""
    unknown: Any
    """(G, T, u, n): the response to directions that the data leave undetermined, or None."""
    log_likelihood: Array
    """(G, S)."""


def smooth(forward: ForwardFilter) -> Smoothed:
    """Smooth the series and the free columns together, and then combine them."""
    if forward.safe_steps < forward.steps:
        start = Start(forward.columns[:, 0], forward.cov, forward.states)
        trial = ForwardFilter(forward.system, forward.ys, start, forward.mask, forward.kernel)
        if trial.finish().replaced:
            return _smooth_stepwise(forward, trial.replaced)
    return _smooth_rest(forward)


def _smooth_rest(forward: ForwardFilter) -> Smoothed:
    """Smooth the steps that are left in one sweep."""
    steps = forward.steps - forward.step
    if not forward.free:
        trace = forward.sweep(steps, (), True)
        return Smoothed(trace.means, trace.covs, None, trace.log_likelihood)
    trace = forward.sweep(steps, ("innovations",), True)
    with np.errstate(all="ignore"):
        evidence = diffuse.absorb(forward.evidence, trace.innovations, forward.series)
        estimate = forward.solve(evidence)
        unknown = _combine(estimate, trace.means, trace.covs)
    total = (trace.log_norm - estimate.log_det)[:, None] - 0.5 * estimate.squares
    total[trace.log_likelihood == -np.inf] = -np.inf
    return Smoothed(trace.means[:, : forward.series].copy(), trace.covs, unknown, total)


def _smooth_stepwise(forward: ForwardFilter, split: int) -> Smoothed:
    """Take the steps before `split` one at a time, since their free columns get replaced."""
    none = np.zeros((forward.groups, 0, forward.cov.shape[-1]))
    moments = []
    with np.errstate(all="ignore"):
        for _ in range(split):
            trace = forward.sweep(1, ("means", "covs", "innovations"))
            means, cov, free = trace.means[:, :, 0], trace.covs[:, 0], None
            if forward.free:
                evidence = diffuse.absorb(forward.evidence, trace.innovations, forward.series)
                means, cov, free = diffuse.collapse(forward.solve(evidence), means, cov)
            moments.append((means, cov, none if free is None else free))
            forward.account(trace)
        means, covs, unknown, total = _smooth_rest(forward)
        later = means[:, :, 0], covs[:, 0], none if unknown is None else unknown[:, 0]
        for t in reversed(range(split)):
            later = moments[t] = rebasing.smooth_step(forward.system, t, moments[t], later)
    first_means, first_covs, responses = [
        np.stack(field, 1) for field in zip(*moments, strict=True)
    ]
    if unknown is not None or responses.any():
        n = covs.shape[-1]
        last = np.zeros((forward.groups, forward.steps - split, n, n))
        if unknown is not None:
            last[:, :, : unknown.shape[2]] = unknown
        unknown = np.concatenate([responses, last], axis=1)
    means = np.concatenate([first_means.swapaxes(1, 2), means], axis=2)
    covs = np.concatenate([first_covs, covs], axis=1)
    return Smoothed(means, covs, unknown, forward.log_likelihood() + total)


def _combine(estimate: Estimate, columns: Array, covs: Array) -> Any:
    """Put an estimate into smoothed columns (G, S + k, T, n) and covariances, in place.

    Returns the response (G, T, u, n) to undetermined directions, or None. It goes a stretch of
    steps at a time, since each intermediate result is as large as the covariances.
    """
    groups, width, steps, n = columns.shape
    series = estimate.squares.shape[-1]
    length = max(_COMBINED // (groups * max(width, n) * n), 1)
    responses = []
    for start in range(0, steps, length):
        some, their_covs = columns[:, :, start : start + length], covs[:, start : start + length]
        if estimate.unknown is None:
            felt = np.flatnonzero((np.abs(some[:, series:]) > _FORGOTTEN).any((0, 1)))
            head = felt[-1] // n + 1 if len(felt) else 0
            some, their_covs = some[:, :, :head], their_covs[:, :head]
        means, combined, unknown = diffuse.collapse(
            estimate, some.transpose(2, 0, 1, 3), their_covs.swapaxes(0, 1)
        )
        some[:, :series], their_covs[:] = means.transpose(1, 2, 0, 3), combined.swapaxes(0, 1)
        if unknown is not None:
            responses.append(_state_responses(unknown))
    return np.concatenate(responses).swapaxes(0, 1) if responses else None


def _state_responses(unknown: Any) -> Any:
    if unknown is None:
        return None
    return diffuse.significant(unknown, np.abs(unknown).max(-1, keepdims=True))


def _output_size(system: System, free: Array) -> Array:
    """The size (G, k, j) of the terms in the outputs' response to free columns (G, k, n)."""
    weights = np.abs(system.C.values).max(1)[:, None] * (free != 0)[:, :, None]
    return weights.max(-1) * np.abs(free).max(-1, keepdims=True)


def filter_fields(
    forward: ForwardFilter, final_step_only: bool, finite_part: bool = False
) -> list[Array]:
    """The seven results of a filter, in the order of `FilterResults`.

    With `final_step_only` their time axis has the last step alone, and the total log-likelihood.
    With `finite_part` the covariances leave out the undetermined directions.
    """
    pieces = []
    last = forward.steps - 1
    with np.errstate(all="ignore"):
        while final_step_only and forward.step < last:
            steps = min(forward.stretch(), last - forward.step)
            forward.account(forward.sweep(steps, ("innovations",) if forward.free else ()))
        if final_step_only:
            earlier = forward.log_likelihood() + _pending(forward)
        while forward.free and forward.step < forward.steps:
            pieces.append(_diffuse_stretch(forward, finite_part))
    if forward.step < forward.steps:
        trace = forward.sweep(forward.steps - forward.step, _FIELDS)
        pieces.append([getattr(trace, name) for name in _FIELDS])
    if final_step_only:
        pieces[0][0] += earlier[:, :, None]
    if len(pieces) == 1:
        return pieces[0]
    return [
        np.concatenate([piece[i] for piece in pieces], axis=1 if name.endswith("covs") else 2)
        for i, name in enumerate(_FIELDS)
    ]


def _pending(forward: ForwardFilter) -> Any:
    """What the evidence that has not yet joined the state adds to the log-likelihood."""
    return 0.0 if forward.evidence is None else _log_likelihood(forward.solve(forward.evidence))


def _log_likelihood(estimate: Estimate) -> Array:
    return -estimate.log_det[..., None] - 0.5 * estimate.squares


def _running_estimates(forward: ForwardFilter, innovations: Array) -> Estimate:
    """The estimates before the first step of a stretch and after each, along a new first axis."""
    series, steps = forward.series, innovations.shape[2]
    evidence = forward.evidence or diffuse.absorb(None, innovations[:, :, :0], series)
    whole = forward.solve(diffuse.absorb(evidence, innovations, series))
    if not np.count_nonzero(
        whole.rank
    ):  # nothing is learnt, so one estimate does for all but the squares
        squares = np.zeros((steps + 1, *evidence.squares.shape))
        squares[1:] = np.square(innovations[:, :series]).sum(3).transpose(2, 0, 1).cumsum(0)
        fields = [np.broadcast_to(field, (steps + 1, *np.shape(field))) for field in whole]
        return Estimate._make(fields)._replace(squares=squares)
    return forward.solve(diffuse.running(evidence, innovations))


def _some_steps(estimates: Estimate, steps: slice) -> Estimate:
    fields: Any = estimates
    return Estimate._make([x[steps] if isinstance(x, np.ndarray) else x for x in fields])


def _diffuse_stretch(forward: ForwardFilter, finite_part: bool) -> list[Array]:
    series = forward.series
    free = np.abs(forward.columns[:, series:])
    trace: Trace = forward.sweep(forward.stretch(), (*_FIELDS, "innovations"))
    estimates = _running_estimates(forward, trace.innovations)
    before, after = _some_steps(estimates, slice(-1)), _some_steps(estimates, slice(1, None))

    # Each step's share is the change in the total, so the shares add up even if an early step
    # misjudges whether a nearly collinear direction is determined.
    totals = _log_likelihood(estimates)
    shares = (totals[1:] - totals[:-1]).transpose(1, 2, 0)
    counted = 0.5 * np.square(trace.innovations[:, :series]).sum(3)
    fields = [trace.log_likelihoods + counted + shares]
    for estimate, columns, covs in (
        (after, trace.means, trace.covs),
        (after, trace.predicted_means, trace.predicted_covs),
        (before, trace.observation_means, trace.observation_covs),
    ):
        moments = diffuse.collapse(estimate, columns.transpose(2, 0, 1, 3), covs.swapaxes(0, 1))
        means, covs, unknown = moments
        if finite_part:
            unknown = None
        elif estimate is after:
            unknown = _state_responses(unknown)
        elif unknown is not None:
            size = _output_size(forward.system, free + np.abs(forward.columns[:, series:]))
            unknown = diffuse.significant(unknown, np.abs(estimate.unknown) @ size)
        fields += means.transpose(1, 2, 0, 3), diffuse.unbounded(covs, unknown).swapaxes(0, 1)
    forward.account(trace)
    return fields


def run_ahead(
    future: System, columns: Array, cov: Array, series: int, steps: int, kernel: Kernel
) -> Trace:
    """The observations' moments over steps without data."""
    nothing = np.empty((len(cov), series, steps, future.C.values.shape[2]))
    nothing.fill(np.nan)
    keep = ("observation_means", "observation_covs")
    return sweeps.sweep(
        future, nothing, columns, cov, predict_first=False, keep=keep, kernel=kernel
    )


def forecast(forward: ForwardFilter, future: System, steps: int) -> tuple[Array, Array]:
    """The means (G, S, steps, j) and covariances (G, steps, j, j) of the outputs after the data.

    `future` is the system of those steps. The pass is finished here, and may have no data at all.
    """
    forward.finish()
    series = forward.series
    trace = run_ahead(future, forward.columns, forward.cov, series, steps, forward.kernel)
    means, covs = trace.observation_means[:, :series], trace.observation_covs
    if forward.free:
        size = _output_size(
            future, np.abs(forward.columns[:, series:]) + np.abs(trace.mean[:, series:])
        )
        unknown = diffuse.significant(trace.observation_means[:, series:], size[:, :, None])
        covs = diffuse.unbounded(covs, unknown.swapaxes(1, 2))
    return means, covs
