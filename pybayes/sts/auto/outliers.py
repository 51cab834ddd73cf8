"""Telling stray values, such as typing errors, from the lasting changes of a series."""

from __future__ import annotations

from typing import Any

import numpy as np

from pybayes._core.types import Array
from pybayes.sts.auto.averaging import Ensemble, weigh
from pybayes.sts.auto.family import Family

_FEWEST_OBSERVATIONS = 6
# In robust standard deviations. A suspect is left out and predicted again, and is stray if it is
# then missed by the larger number, times 1 + _FEW / observations for the error in that deviation.
SUSPECT, _STRAY, _FEW = 3.5, 6.0, 10.0
_LONGEST_RUN = 2
_MOST_PASSES = 3  # a large stray can hide a smaller one


def _typical(errors: Array) -> float:
    """A standard deviation that up to a fifth of the errors cannot inflate."""
    rank = int(0.8 * (len(errors) - 1))
    return max(float(np.partition(np.abs(errors), rank)[rank]) / 1.28, 1e-9)


def _later_strays(family: Family, values: Array, z: Array, design: Array, counted: Any) -> Any:
    """The steps of the strays among the later half of the observations, by a forward filter."""
    steps, lanes = np.flatnonzero(z == z)[1:], family.filter(design)
    counted = counted[steps]

    def residuals(given: Array) -> tuple[Array, Array]:
        run = lanes.run(values, given[None], keep=len(z))
        errors = z[steps] - run.predictions[0, 0, steps]
        return errors, errors / np.sqrt(run.variances[0, steps])

    _, sizes = residuals(z)
    half = (len(steps) - 1) // 2
    suspect = np.abs(sizes) > SUSPECT * _typical(sizes[counted])
    if not suspect[half:].any():
        return steps[:0]
    given = z.copy()
    given[steps[suspect]] = np.nan
    errors, sizes = residuals(given)
    far = np.abs(sizes) > _STRAY * (1 + _FEW / len(steps)) * _typical(sizes[counted])

    # A stray stands out from the observations on both sides of its run: a shift goes on.
    strays: list[int] = []
    edges = np.flatnonzero(np.diff(suspect & far, prepend=False, append=False))
    for first, stop in edges.reshape(-1, 2):
        longest = _LONGEST_RUN if stop < len(steps) else 1
        before = errors[first - 1] / errors[first] if first else 0
        after = errors[stop] / errors[stop - 1] if stop < len(steps) else 0
        if stop > half and stop - first <= longest and max(before, after) < 0.4:
            strays += range(first, stop)
    return steps[strays]


def _strays(family: Family, ensemble: Ensemble, y: Array, design: Array) -> Any:
    """The steps of the stray values of y, as the ensemble's best member sees them.

    A filter knows little at its start, so the earlier half is judged with time reversed. The
    family is the same in both directions.
    """
    # The zeros of an intermittent series would make every sale look far out.
    counted = (y == y) & (y != 0)
    if counted.sum() < _FEWEST_OBSERVATIONS:
        return np.empty(0, np.intp)
    values, z = family.values(ensemble.points[:1]), ensemble.transform.forward(y)
    later = _later_strays(family, values, z, design, counted)
    earlier = _later_strays(family, values, z[::-1], design[::-1], counted[::-1])
    return np.concatenate([len(y) - 1 - earlier, later])


def weigh_without_strays(family: Family, y: Array, design: Array) -> tuple[Ensemble, Any]:
    """The posterior with the stray values of y taken as missing, and their steps."""
    kept, (ensemble, errors) = y.copy(), weigh(family, y, design)
    for _ in range(_MOST_PASSES):
        # Most series show no suspect in the errors at hand, if those cover every observation.
        covered = len(errors) + 1 == np.count_nonzero(kept == kept)
        if covered and errors.max() < SUSPECT * _typical(errors):
            break
        if not len(strays := _strays(family, ensemble, kept, design)):
            break
        kept[strays] = np.nan
        ensemble, errors = weigh(family, kept, design)
    return ensemble, np.flatnonzero((kept != kept) & (y == y))
