"""Draws from a posterior."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.mcmc.diagnostics as diagnostics
from pybayes._core.types import Array

_MOST_R_HAT, _LEAST_SIZE = 1.05, 100


class Chains:
    """Draws of parameters from several Markov chains, without their warm-up.

    Attributes
    ----------
    draws : ndarray, (chain, draw, d)
        All the parameters side by side.
    params : dict of str to ndarray, (chain, draw) or (chain, draw, size)
        The same numbers by name.
    log_likelihoods : ndarray, (chain, draw)
        Of the data at each draw; a particle filter's estimate of it.
    acceptance_rate : ndarray, (chain,)
        The share of proposals that each chain took.
    """

    def __init__(
        self,
        draws: Array,
        shapes: Mapping[str, tuple[int, ...]],
        log_likelihoods: Array,
        acceptance_rate: Array,
    ) -> None:
        self.draws, self._shapes = np.ascontiguousarray(draws), dict(shapes)
        self.log_likelihoods, self.acceptance_rate = log_likelihoods.copy(), acceptance_rate

    @property
    def params(self) -> dict[str, Array]:
        """The draws by name, each (chain, draw) or (chain, draw, k)."""
        named, first = {}, 0
        for name, shape in self._shapes.items():
            last = first + int(np.prod(shape))
            named[name] = self.draws[:, :, first:last].reshape(*self.draws.shape[:2], *shape)
            first = last
        return named

    def _each(self, measure: Callable[[Array], Any]) -> dict[str, Any]:
        values = {name: measure(draws) for name, draws in self.params.items()}
        return {name: value if np.ndim(value) else float(value) for name, value in values.items()}

    @property
    def mean(self) -> dict[str, Any]:
        """The posterior mean of each parameter."""
        return self._each(lambda draws: draws.mean(axis=(0, 1)))

    @property
    def stddev(self) -> dict[str, Any]:
        """The posterior standard deviation of each parameter."""
        return self._each(lambda draws: draws.std(axis=(0, 1)))

    def interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Return for each parameter the ends of the central interval with this probability."""
        share = arrays.as_number(level, "level")
        if not 0 < share < 1:
            raise ValueError(f"level must lie between 0 and 1, got {level}")
        low = self._each(lambda draws: np.quantile(draws, (1 - share) / 2, axis=(0, 1)))
        high = self._each(lambda draws: np.quantile(draws, (1 + share) / 2, axis=(0, 1)))
        return {name: (low[name], high[name]) for name in low}

    @property
    def r_hat(self) -> dict[str, Any]:
        """Each parameter's :func:`r_hat`."""
        return self._each(diagnostics.r_hat)

    @property
    def ess(self) -> dict[str, Any]:
        """Each parameter's bulk :func:`effective_sample_size`."""
        return self._each(diagnostics.effective_sample_size)

    @property
    def converged(self) -> bool:
        """Whether every R-hat is below 1.05 and every effective sample size above 100."""
        mixed = diagnostics.r_hat(self.draws) < _MOST_R_HAT
        return bool((mixed & (diagnostics.effective_sample_size(self.draws) > _LEAST_SIZE)).all())

    def to_dict(self) -> dict[str, dict[str, Array]]:
        """Return the draws by name, under the key "posterior"; "/" in a name becomes "."."""
        return {"posterior": {name.replace("/", "."): x.copy() for name, x in self.params.items()}}

    def to_arviz(self) -> Any:
        """Return the draws as ArviZ holds them: a ``DataTree``, or before 1.0 ``InferenceData``."""
        import arviz

        groups = self.to_dict()
        is_early = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_early else arviz.from_dict(groups)

    def summary(self) -> str:
        """Return a table of the parameters, with a warning if the chains have not mixed."""
        labels = [
            f"{name}[{entry}]" if shape else name
            for name, shape in self._shapes.items()
            for entry in self._entry_names(name) or range(shape[0] if shape else 1)
        ]
        width = max(map(len, labels), default=0)
        titles = "".join(f"{title:>11}" for title in ("mean", "stddev", "2.5%", "97.5%"))
        lines = [f"{'':{width}}{titles}{'ESS':>8}{'R-hat':>7}"]
        for label, x in zip(labels, np.moveaxis(self.draws, 2, 0), strict=True):
            numbers = "".join(
                f"{value:11.4g}" for value in (x.mean(), x.std(), *np.quantile(x, [0.025, 0.975]))
            )
            size, ratio = diagnostics.effective_sample_size(x), diagnostics.r_hat(x)
            lines.append(f"{label:{width}}{numbers}{size:8.0f}{ratio:7.3f}")
        lines.append(f"{self._size()}; {self.acceptance_rate.mean():.0%} of proposals accepted")
        if not self.converged:
            lines.append("The chains have not mixed: do not rely on these figures.")
        return "\n".join(lines)

    def _entry_names(self, name: str) -> Any:
        """The names of a vector's entries, if they have any."""
        return None

    def _size(self) -> str:
        chains, draws = self.draws.shape[:2]
        return f"{chains} chain{'s' * (chains != 1)} of {draws} draws"

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._size()} of {', '.join(self._shapes)}>"
