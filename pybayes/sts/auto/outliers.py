"""Telling stray values, such as typing errors, from the lasting changes of a series."""

from __future__ import annotations

from typing import Any

import numpy as np

from pybayes._core.types import Array
from pybayes.sts.auto.averaging import Ensemble, Transform, weigh
from pybayes.sts.auto.calibration import Member, Residuals
from pybayes.sts.auto.family import Family

_FEWEST_OBSERVATIONS = 5
# In robust standard deviations. A suspect is left out and predicted again, and is stray if it is
# then missed by the larger number, times 1 + _FEW / observations for the error in that deviation.
SUSPECT, _STRAY, _FEW = 4.0, 6.0, 10.0
# A positive value that is missed by this factor needs only so many of them.
_GROSS, _GROSS_STRAY = 5.0, 3.0
_SLIGHT = 1.3  # a last value within this factor may well start a change, and can do little harm
_LONGEST_RUN = 2
_MOST_PASSES = 3  # a large stray can hide a smaller one


def _deviations(sizes: Array, counted: Any) -> Array:
    """In units of a standard deviation that up to a quarter of the sizes cannot inflate."""
    own = sizes[counted]
    rank = int(0.75 * (len(own) - 1))
    return sizes / max(float(np.partition(own, rank)[rank]) / 1.15, 1e-9)


def _missed_by(factor: float, values: Any, predictions: Any, transform: Transform) -> Any:
    seen, expected = values + transform.shift, transform.inverse(predictions) + transform.shift
    return (seen > factor * expected) | (expected > factor * seen)


def _beyond(limit: float, found: Residuals, y: Array, transform: Transform) -> Any:
    """True for each residual that is over the limit, or gross."""
    # The zeros of an intermittent series would make every sale look far out.
    values = y[found.steps]
    deviations = _deviations(found.sizes, values != 0)
    beyond = deviations > limit
    if transform.positive and len(near := (deviations > _GROSS_STRAY).nonzero()[0]):
        gross = _missed_by(_GROSS, values[near], found.predictions[near], transform)
        beyond[near] |= gross & (values[near] > 0)
    return beyond


def _later_strays(family: Family, ensemble: Ensemble, y: Array, design: Array) -> Any:
    """The steps of the strays among the later half of the observations, by a forward filter."""
    transform, steps = ensemble.transform, np.flatnonzero(y == y)[1:]
    member = Member(family.filter(design), family.values(ensemble.points[:1]), transform.forward(y))
    suspect = _beyond(SUSPECT, member.residuals(steps), y, transform)
    half = (len(steps) - 1) // 2
    if not suspect[half:].any():
        return steps[:0]
    found = member.residuals(steps, hidden=steps[suspect])
    far = _beyond(_STRAY * (1 + _FEW / len(steps)), found, y, transform)
    if transform.positive:
        far[-1] &= _missed_by(_SLIGHT, y[steps[-1]], found.predictions[-1], transform)

    # A stray stands out from the observations on both sides of its run: a shift goes on.
    strays: list[int] = []
    errors = member.z[steps] - found.predictions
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
    later = _later_strays(family, ensemble, y, design)
    earlier = _later_strays(family, ensemble, y[::-1], design[::-1])
    return np.concatenate([len(y) - 1 - earlier, later])


def weigh_without_strays(family: Family, y: Array, design: Array) -> tuple[Ensemble, Any]:
    """The posterior with the stray values of y taken as missing, and their steps."""
    kept, (ensemble, found) = y.copy(), weigh(family, y, design)
    for _ in range(_MOST_PASSES):
        if np.count_nonzero(kept[found.steps]) + 1 < _FEWEST_OBSERVATIONS:
            break
        # Most series show nothing far out in the residuals at hand, if those cover every value.
        covered = len(found.steps) + 1 == np.count_nonzero(kept == kept)
        if covered and not _beyond(_STRAY, found, kept, ensemble.transform).any():
            break
        if not len(strays := _strays(family, ensemble, kept, design)):
            break
        kept[strays] = np.nan
        ensemble, found = weigh(family, kept, design)
    return ensemble, np.flatnonzero((kept != kept) & (y == y))
