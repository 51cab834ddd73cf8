"""What the nonlinear and switching filters write down along a series, and its smoothing."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import pybayes._core.arrays as arrays
import pybayes._core.sweeps as sweeps
from pybayes._core.types import Array, Part, System
from pybayes.filters.base import Estimates, blank_estimates
from pybayes.filters.gaussian import check_rejections, gate_limits
from pybayes.wrappers._nonlinear import wrapped


class Linearization(NamedTuple):
    """The linear model of the error about each predicted mean, with a row for each step."""

    predicted: Array
    A: Array
    Q: Array
    C: Array
    R: Array
    residuals: Array
    corrections: Array
    """The filtered mean less the predicted one."""


class Record(NamedTuple):
    """Room for the results of a series, which `Stepper.advance` fills."""

    limits: Array
    """The largest NIS that passes the gate, by the number of observed outputs."""
    means: Array
    covs: Array
    log_likelihoods: Array
    rejected: Array
    tape: Linearization | None


class Modes(NamedTuple):
    """The state of K interacting modes, which `advance_mixture` moves along a series."""

    transition: Array
    probs: Array
    means: Array
    covs: Array
    state_angles: Any
    obs_angles: Any
    reached: Any
    """The first step that has not been taken, and the mode that was stepped last."""


def as_conds(conds: Any, steps: int | str = "T") -> Array | None:
    """Finite conditions (steps, k), or None if they hold no numbers."""
    if conds is None:
        return None
    conds = arrays.as_floats(conds, "conds")
    conds = arrays.as_array(conds[:, None] if conds.ndim == 1 else conds, (steps, "k"), "conds")
    return conds if conds.size else None


def blank_record(steps: int, n: int, j: int, smooth: bool, gate: float | None) -> Record:
    limits = np.full(j + 1, np.inf) if gate is None else gate_limits(gate, j)
    tape = None
    if smooth:
        shapes = (n,), (n, n), (n, n), (j, n), (j, j), (j,), (n,)
        tape = Linearization(*[np.zeros((steps, *shape)) for shape in shapes])
        tape.residuals.fill(np.nan)
    return Record(limits, *blank_estimates(steps, n), np.empty(steps), tape)


def estimates(
    record: Record, series: Array, prior_cov: Array, angles: Array, gated: bool
) -> Estimates:
    """The filtered moments of a full record, or the smoothed ones if it has a tape."""
    means, covs, tape = record.means, record.covs, record.tape
    if tape is not None and len(means):
        # Each error is A (the previous error - its correction) plus noise.
        b = np.zeros(means.shape)
        b[1:] = -np.einsum("tab,tb->ta", tape.A[1:], tape.corrections[:-1])
        system = System._make([*[Part(x[None]) for x in (tape.A, tape.Q, tape.C, tape.R, b)], None])
        ys, zero = tape.residuals[None, None], np.zeros((1, 1, means.shape[1]))
        trace = sweeps.sweep(system, ys, zero, prior_cov[None], predict_first=True, smooth=True)
        means, covs = wrapped(tape.predicted + trace.means[0, 0], angles), trace.covs[0]
    out = Estimates(means, covs, record.log_likelihoods)
    if gated:
        out.rejected = record.rejected != 0
        check_rejections(out.rejected, series)
    return out
