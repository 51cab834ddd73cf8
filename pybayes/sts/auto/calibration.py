"""How far to believe the variances of the members' forecasts.

The members are weighed by their one-step errors, and none of them is the truth. So their variances
are corrected: by the size of the latest errors, by the errors that a long series shows at longer
horizons, and by room for changes that the past has not shown.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pybayes._core.types import Array
from pybayes.wrappers._lanes import LaneFilter

_FREEDOM = 6.0  # of Student's t
_LEAST_RECENT = 0.2
_SPREAD = 0.8  # on a short series' variances, before doubt is added
# Doubt falls as 1 / sqrt(T). It is greater for a positive series whose one-step errors are under
# the usual share of its size, since calm seldom lasts.
_DOUBT, _USUAL_ERROR, _CALMEST = 3.5, 0.1, 4.0
_CHECKED = 400  # the observations from which longer horizons are measured, which leaves less doubt
_RATIO = 4  # between the horizons that are measured
_TINY = 1e-28


class Residuals(NamedTuple):
    """One member's predictions at some steps of a transformed series, at a scale of 1."""

    steps: Any
    predictions: Array
    variances: Array
    sizes: Array
    """The absolute errors over their standard deviations."""


class Member(NamedTuple):
    """One member's `values` (1, slots), on a transformed series that starts at step `first`."""

    lanes: LaneFilter
    values: Array
    z: Array
    first: int = 0

    def residuals(self, steps: Any, hidden: Any = None) -> Residuals:
        """Each step given those before it, except any `hidden` ones."""
        given, own = self.z[None].copy(), steps - self.first
        if hidden is not None:
            given[0, hidden - self.first] = np.nan
        run = self.lanes.run(self.values, given, self.first, keep=len(self.z))
        predictions, variances = run.predictions[0, 0, own], run.variances[0, own]
        sizes = np.abs(self.z[own] - predictions) / np.sqrt(variances)
        return Residuals(steps, predictions, variances, sizes)


class Calibration(NamedTuple):
    """What turns the members' variances into a forecast's."""

    freedom: float
    """The degrees of freedom of the predictive t distribution."""
    doubt: float
    factors: Array
    """On the variances at horizons 1, 4, 16 and so on; the last holds from there on."""

    def widened(self, variances: Array) -> Array:
        """Doubt grows with the horizon, and is greater where errors pile up, as on a trend."""
        horizons = np.arange(1.0, len(variances) + 1)
        piled = np.maximum(1 - 0.5 * variances[0] / variances, 0) ** 2
        factors = np.interp(
            np.log(horizons) / math.log(_RATIO), np.arange(len(self.factors)), self.factors
        )
        return variances * factors * (1 + self.doubt * piled * np.sqrt(horizons))


def _recent(sizes: Array) -> float:
    """The typical size of the last sqrt(T) errors or so, over the root mean square of them all."""
    count = len(sizes)
    shares = np.exp(np.arange(-count, 0) / math.sqrt(count))
    recent = math.sqrt(math.pi / 2) * (shares @ sizes) / shares.sum()
    return max(float(recent) / math.sqrt(sizes @ sizes / count + _TINY), _LEAST_RECENT)


def _measured(member: Member, found: Residuals, horizon: int) -> float:
    """The scaled squared errors near a horizon, over those of one step.

    Every other block of that length is hidden from the filter, and then the blocks between.
    """
    later = slice(len(found.steps) // 4, None)
    steps, one_step = found.steps[later], found.sizes[later]
    blocks, places = np.divmod(np.arange(len(steps)), horizon)
    squares = 0.0
    for hidden in (blocks % 2 == 0, blocks % 2 == 1):
        sizes = member.residuals(steps[hidden & (2 * places >= horizon)], steps[hidden]).sizes
        squares += float(sizes @ sizes)
    ratio = (squares / (2 * places >= horizon).sum() + _TINY) / (np.mean(one_step**2) + _TINY)
    return float(ratio ** (blocks[-1] / (blocks[-1] + 2)))  # a few blocks are weak evidence


def calibrate(member: Member, found: Residuals, relative_variance: float | None) -> Calibration:
    """From the best member's residuals and, if the series is positive, its one-step variance."""
    count, recent = len(found.steps), _recent(found.sizes)
    if count < _CHECKED:
        calm = 1.0 if relative_variance is None else _USUAL_ERROR**2 / relative_variance
        doubt = _DOUBT * min(calm, _CALMEST) / math.sqrt(count)
        return Calibration(_FREEDOM, doubt, np.array([_SPREAD * recent]))
    factors = [1.0]
    while (horizon := _RATIO ** len(factors)) < count / 6:
        factors.append(_measured(member, found, horizon))
    return Calibration(_FREEDOM, 1 / math.sqrt(count), recent * np.array(factors))
