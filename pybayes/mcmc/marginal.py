"""Metropolis-Hastings on parameters, with the hidden states integrated out by a filter."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes._core.streams as streams
from pybayes._core.errors import held_warnings, name_step, warn
from pybayes._core.types import Array
from pybayes.filters._engine import CollapseError
from pybayes.filters.base import Filter
from pybayes.filters.marginalized import MarginalizedParticleFilter
from pybayes.filters.particle import ParticleFilter
from pybayes.mcmc._chains import Schedule, run_chains
from pybayes.mcmc._metropolis import AdaptiveMetropolis, Support
from pybayes.mcmc.results import Chains
from pybayes.pdfs.base import CPdf, Pdf

_PRIOR_DRAWS = 200  # searched for a start
_CANDIDATES = 20  # a chain starts at the best of so many that are possible


def sample(
    make_filter: Callable[..., Filter],
    prior: Pdf,
    ys: ArrayLike,
    conds: ArrayLike | None = None,
    *,
    draws: int = 1000,
    warmup: int = 1000,
    chains: int = 4,
    thin: int = 1,
    initial: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    rng: Any = None,
    executor: Any = None,
    progress: Any = None,
) -> Chains:
    r"""Draw parameters from their posterior, by particle marginal Metropolis-Hastings.

    .. math:: p(\theta \mid y) \propto p(\theta) \prod_t p(y_t \mid y_{<t}, \theta)

    The product comes from running ``make_filter(theta)`` over `ys`, so the filter's prior is on the
    step before ``ys[0]``. A Kalman filter gives it exactly. A particle filter estimates it without
    bias, which leaves the posterior exact for any number of particles; more of them mix better.

    Parameters
    ----------
    make_filter : callable
        From parameters (d,) to a new `Filter`. It is called only where the prior is positive. If
        it has an argument named ``rng``, it gets the chain's Generator to hand to its filter;
        otherwise leave the filter without a seed.
    prior : Pdf
        Of size d.
    ys : array_like, (T, j) or (T,)
        Observations, NaN where missing.
    conds : array_like, (T, k) or (T,), optional
        The condition of each step.
    draws : int
        How many to keep from each chain.
    warmup : int
        The steps before those, in which a chain finds the posterior and tunes its proposal.
    chains : int
    thin : int
        The number of steps for each draw that is kept.
    initial : array_like, (d,) or (chains, d), optional
        Where the chains start. By default each takes the best of a few draws from the prior.
    names : sequence of d str, optional
        By default the names in ``prior.rv``, or if it has none, one vector called "theta".
    rng : seed or Generator, optional
        The draws depend on it alone, and not on the executor or the number of cores.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        By default the chains run in processes, on all local cores.
    progress : bool or callable, optional
        By default a long run shows a bar on a terminal. A callable gets ``(done, total)``.

    Returns
    -------
    Chains

    Examples
    --------
    >>> def make_filter(theta):
    ...     prior = pb.GaussPdf([0], [[1]])
    ...     return pb.KalmanFilter(A=[[1]], C=[[1]], Q=[theta], R=[[1]], state_pdf=prior)
    >>> ys = [0.9, 1.7, 2.2, 0.4]
    >>> pb.mcmc.sample(make_filter, pb.GammaPdf(2, 1), ys, chains=1, warmup=50, draws=100, rng=0)
    <Chains: 1 chain of 100 draws of theta>
    """
    if not callable(make_filter):
        raise TypeError(f"make_filter must be a function of the parameters, got {make_filter!r}")
    if not isinstance(prior, CPdf) or prior.cond_shape():
        raise TypeError(f"prior must be a Pdf, got {prior!r}")
    schedule, shapes = Schedule(chains, warmup, draws, thin), _shapes(prior, names)
    sampler = _Marginal(make_filter, prior, ys, conds)
    if initial is not None:
        sampler.set_initial(initial, schedule.chains)
    sampler.uses_global_stream = not sampler.takes_rng and sampler.draws_elsewhere()
    records, rates = run_chains(sampler, schedule, arrays.as_generator(rng), executor, progress)
    return Chains(records[:, :, 1:], shapes, records[:, :, 0], rates)


def _shapes(prior: CPdf, names: Any) -> dict[str, tuple[int, ...]]:
    size = prior.shape()
    if names is None:
        parts = prior.rv.components
        named: Any = {p.name: (p.dimension,) if p.dimension > 1 else () for p in parts if p.name}
        return named if len(named) == len(parts) else {"theta": (size,)}
    listed = [names] if isinstance(names, str) else list(names)
    if not all([isinstance(name, str) for name in listed]):
        raise TypeError(f"names must be strings, got {names!r}")
    if not len(listed) == len(set(listed)) == size:
        raise ValueError(f"names must be {size} different names, as the prior has, got {names!r}")
    return dict.fromkeys(listed, ())


def _states(filt: Any) -> list[Any]:
    """The densities that running a filter changes."""
    return [part.posterior() for part in (filt, *getattr(filt, "filters", ()))]


class _State(NamedTuple):
    chain: AdaptiveMetropolis
    copying: bool
    """Whether each filter must be copied before it is run."""


class _Marginal:
    """The `Sampler` of `sample`. Its chains move where `Support.constrain` maps from."""

    def __init__(self, make_filter: Any, prior: CPdf, ys: Any, conds: Any) -> None:
        self.make_filter, self.prior, self.support = make_filter, prior, Support.of(prior)
        self.takes_rng, self.uses_global_stream = streams.takes_rng(make_filter), False
        series = arrays.as_floats(ys, "ys")
        self.ys = arrays.as_series(series, series.shape[-1] if series.ndim > 1 else 1, "ys")
        self.conds = None if conds is None else arrays.as_floats(conds, "conds")
        self.initial: Any = None

    def set_initial(self, initial: Any, chains: int) -> None:
        size, values = self.prior.shape(), arrays.as_floats(initial, "initial")
        if values.ndim < 2:
            values = np.tile(arrays.as_vector(values, size, "initial"), (chains, 1))
        values = arrays.as_array(values, (chains, size), "initial")
        self.initial = self.support.unconstrain(values)
        for value, point in zip(values, self.initial, strict=True):
            if not np.isfinite(point).all() or self.prior.eval_log(value.copy()) == -math.inf:
                raise ValueError(f"initial must lie inside the prior's support, got {value}")

    def _filter(self, theta: Array, rng: Generator) -> Any:
        options = {"rng": rng} if self.takes_rng else {}
        filt = self.make_filter(theta.copy(), **options)
        if not isinstance(filt, Filter):
            raise TypeError(f"make_filter must return a Filter, got {filt!r}")
        return filt

    def _log_likelihood(self, theta: Array, rng: Generator, copying: bool) -> float:
        """A proposal so wild that the model overflows is rejected; other errors are the user's."""
        overflows: list[Any] = []
        total = math.nan
        try:
            with np.errstate(over="call", call=lambda *what: overflows.append(what)):
                filt = self._filter(theta, rng)
                if copying:
                    filt = copy.deepcopy(filt, {id(rng): rng})
                total = float(filt.run(self.ys, self.conds).log_likelihoods.sum())
            if not total < math.inf:
                raise ValueError(f"the filter's log-likelihood is {total}")
        except (CollapseError, FloatingPointError, OverflowError):
            return -math.inf
        except Exception as error:
            if overflows and isinstance(error, ValueError):
                return -math.inf
            name_step(error, f"with parameters {theta.tolist()}")
            raise
        return total

    def _density(self, rng: Generator, copying: bool, point: Array) -> tuple[float, Any]:
        theta, log_prior = self.support.constrain(point)
        if log_prior > -math.inf:
            log_prior += float(self.prior.eval_log(theta.copy()))
        if log_prior == -math.inf:
            return log_prior, None
        if not log_prior < math.inf:
            raise ValueError(f"the prior's log density is {log_prior} at {theta.tolist()}")
        log_likelihood = self._log_likelihood(theta, rng, copying)
        return log_prior + log_likelihood, (log_likelihood, theta)

    def _candidates(self, chain: int, rng: Generator) -> tuple[Array, Array]:
        """Points to start from, and a first step length for each coordinate."""
        try:
            points = self.support.unconstrain(self.prior.samples(_PRIOR_DRAWS, rng=rng))
        except NotImplementedError:
            if self.initial is None:
                raise ValueError("the prior cannot be sampled, so initial must be given") from None
            points = self.initial
        points = points[np.isfinite(points).all(axis=1)]
        starts = points if self.initial is None else np.tile(self.initial[chain], (_CANDIDATES, 1))
        if not len(starts):
            raise ValueError("the prior's draws all lie on the edge of its support: give initial")
        low, high = np.quantile(points if len(points) else starts, [0.25, 0.75], axis=0)
        steps = np.where(high > low, (high - low) / 2, 0.1 * np.abs(low) + 0.01)
        logarithmic = np.isfinite(self.support.bounds).any(axis=1)
        return starts, np.where(logarithmic, np.minimum(steps, 1.0), steps)

    def draws_elsewhere(self) -> bool:
        """Tell whether the model draws from ``np.random`` itself: one seed then gives two results.

        Only then is that stream borrowed, since other threads may be drawing from it.
        """
        for point in self._candidates(0, np.random.default_rng(0))[0][:_CANDIDATES]:
            state, results = np.random.get_state(legacy=False), self._twice(point)
            if len(results) > 1:
                streams.undo_draws(state, functools.partial(self._twice, point))
                return True
            if results - {-math.inf}:
                return False
        return True

    def _twice(self, point: Array) -> set[float]:
        results = set()
        for rng in np.random.default_rng(0), np.random.default_rng(0):
            with streams.default_generator(rng), contextlib.suppress(ValueError):
                results.add(self._density(rng, True, point)[0])
        return results

    def start(self, chain: int, warmup: int, rng: Generator) -> _State:
        points, steps = self._candidates(chain, rng)
        possible, errors = [], []
        for point in points:
            try:
                evaluated = self._density(rng, True, point)
            except ValueError as error:  # a vague prior's draws may be absurd
                errors.append(error)
                continue
            if evaluated[0] > -math.inf:
                possible.append((point, evaluated))
            if len(possible) == (_CANDIDATES if self.initial is None else 1):
                break
        if errors and not possible:
            raise errors[0]
        if not possible:
            raise ValueError(
                f"the data have zero likelihood at all {len(points)} starting points tried: "
                "give a better initial, or use more particles"
            )
        point, evaluated = max(possible, key=lambda entry: entry[1][0])

        # A filter works on the density that it was given, which the next one may be given too.
        with held_warnings():
            one, other = self._filter(evaluated[1][1], rng), self._filter(evaluated[1][1], rng)
        copying = not set(map(id, _states(one))).isdisjoint(map(id, _states(other)))
        seeded = _has_own_stream(one, rng)
        del one, other  # or the next filter would warn that it shares its density with them
        noisy = self._density(rng, copying, point)[0] != evaluated[0]
        if chain == 0 and not noisy and seeded:
            warn(
                "make_filter seeds every particle filter alike, which biases the posterior: "
                "leave the filter's rng out, and seed the sampler instead"
            )
        return _State(AdaptiveMetropolis(point, evaluated, steps, warmup, noisy), copying)

    def step(self, state: _State, rng: Generator) -> bool:
        return state.chain.step(functools.partial(self._density, rng, state.copying), rng)

    def record(self, state: _State) -> Array:
        return np.array([state.chain.found[0], *state.chain.found[1]])


def _has_own_stream(filt: Any, rng: Generator) -> bool:
    if not isinstance(filt, (ParticleFilter, MarginalizedParticleFilter)):
        return False
    return filt.__getstate__()["rng"] not in (None, rng)
