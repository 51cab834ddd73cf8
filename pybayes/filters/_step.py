"""The record of one step of a particle filter."""

from __future__ import annotations

from typing import Any


class CollapseError(ValueError):
    """No particle can explain an observation, so the estimate of the likelihood is zero."""


class Step:
    """What `evidence_log` and the smoothers need of a step. Its arrays are never written to."""

    __slots__ = (
        "ancestors",
        "bank",
        "cond",
        "log_likelihood",
        "log_priors",
        "particles",
        "weights",
        "y",
    )

    def __init__(self, y: Any, cond: Any, log_priors: Any) -> None:
        self.y, self.cond = y, cond
        # The moved particles, and their log weights before the observation (None if equal).
        self.particles: Any = None
        self.log_priors = log_priors
        # Their weights after it, and which of them resampling kept (None if there was none).
        self.weights: Any = None
        self.ancestors: Any = None
        self.log_likelihood = 0.0
        self.bank: Any = None  # of the marginalized filter: its Kalman filters' part of the step

    def saved(self) -> dict[str, Any]:
        """The part that outlives a series, as plain values."""
        names = ("y", "cond", "particles", "log_priors", "log_likelihood", "bank")
        return {name: getattr(self, name) for name in names}


def restored(saved: dict[str, Any]) -> Step:
    """The inverse of `Step.saved`."""
    step = Step(saved["y"], saved["cond"], saved["log_priors"])
    step.particles, step.bank = saved["particles"], saved["bank"]
    step.log_likelihood = saved["log_likelihood"]
    return step
