"""What the particle filters race against. Each runner returns the filtered means and the
log-likelihood; like ours, it resamples systematically after every observed step.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from models import Linear

Runner = Callable[[], tuple[np.ndarray, float]]


def _bootstrap(count: int, ys: np.ndarray, first: Any, move: Any, sense: Any) -> Runner:
    """The `particles` library on three distributions, the last two functions of the cloud."""
    import particles
    from particles import collectors, state_space_models

    missing = np.isnan(ys.reshape(len(ys), -1)[:, 0])

    class Model(state_space_models.StateSpaceModel):
        def PX0(self) -> Any:
            return first

        def PX(self, t: int, xp: np.ndarray) -> Any:
            return move(xp)

        def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> Any:
            return sense(x)

    class WithGaps(state_space_models.Bootstrap):
        def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
            return np.zeros(count) if missing[t] else super().logG(t, xp, x)

    def run() -> tuple[np.ndarray, float]:
        np.random.seed(0)
        # Means alone, though we compute covariances too. Equal weights set off no resampling.
        means = collectors.Moments(mom_func=np.dot)
        model = WithGaps(ssm=Model(), data=ys)
        smc = particles.SMC(fk=model, N=count, ESSrmin=1 - 1e-9, collect=[means])
        smc.run()
        return np.reshape(smc.summaries.moments, (len(ys), -1)), smc.logLt

    return run


def linear_bootstrap(model: Linear, count: int) -> Runner:
    from particles.distributions import MvNormal, Normal

    mean, cov = model.first_prior()
    if model.C.shape == (1, 1):
        a, c, q, r = model.A.item(), model.C.item(), model.Q.item() ** 0.5, model.R.item() ** 0.5
        first = Normal(mean.item(), cov.item() ** 0.5)
        return _bootstrap(
            count, model.ys[:, 0], first, lambda x: Normal(a * x, q), lambda x: Normal(c * x, r)
        )
    A, C = model.A.T.copy(), model.C.T.copy()
    return _bootstrap(
        count,
        model.ys,
        MvNormal(mean, cov=cov),
        lambda x: MvNormal(x @ A, cov=model.Q),
        lambda x: MvNormal(x @ C, cov=model.R),
    )


def volatility_bootstrap(ys: np.ndarray, count: int, rho: float, sigma: float) -> Runner:
    from particles.distributions import Normal

    first = Normal(0.0, sigma / np.sqrt(1 - rho**2))
    return _bootstrap(
        count, ys, first, lambda x: Normal(rho * x, sigma), lambda x: Normal(0.0, np.exp(0.5 * x))
    )


def numpy_marginalized(ys: np.ndarray, count: int, a: float, gamma: float) -> Runner:
    """The marginalized filter for one linear state whose noise variance b drifts, in plain NumPy.

    It takes the same moments as ours, and returns the means of [a, b].
    """

    def run() -> tuple[np.ndarray, float]:
        rng = np.random.default_rng(0)
        m, P, b = rng.standard_normal(count), np.ones(count), rng.uniform(0.5, 1.5, count)
        means, covs, total = np.empty((len(ys), 2)), np.empty((len(ys), 2, 2)), 0.0
        equal, grid = np.full(count, 1 / count), np.arange(count)
        for t, y in enumerate(ys):
            b = rng.standard_gamma(gamma**-2, count) * (gamma**2 * b)
            m, P, w = a * m, a * a * P + b, equal
            if not np.isnan(y):
                S, error = P + b, y - m
                logs = -0.5 * (np.log(2 * np.pi * S) + error * error / S)
                gain = P / S
                m, P = m + gain * error, gain * b
                top = logs.max()
                w = np.exp(logs - top)
                mass = w.sum()
                total += top + np.log(mass / count)
                w /= mass
            states = np.array([m, b])
            means[t] = states @ w
            deviations = states - means[t, :, None]
            covs[t] = (deviations * w) @ deviations.T
            covs[t, 0, 0] += w @ P
            if not np.isnan(y):
                index = w.cumsum()[:-1].searchsorted((grid + rng.random()) / count)
                m, P, b = m[index], P[index], b[index]
        return means, total

    return run


def stepwise_bootstrap(model: Linear, count: int) -> Callable[[], float]:
    """Make a filter of `particles` and step it by hand, keeping nothing but the likelihood."""
    import particles
    from particles import state_space_models
    from particles.distributions import Normal

    mean, cov = model.first_prior()
    a, c, q, r = model.A.item(), model.C.item(), model.Q.item() ** 0.5, model.R.item() ** 0.5

    class Model(state_space_models.StateSpaceModel):
        def PX0(self) -> Any:
            return Normal(mean.item(), cov.item() ** 0.5)

        def PX(self, t: int, xp: np.ndarray) -> Any:
            return Normal(a * xp, q)

        def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> Any:
            return Normal(c * x, r)

    def run() -> float:
        np.random.seed(0)
        bootstrap = state_space_models.Bootstrap(ssm=Model(), data=model.ys[:, 0])
        smc = particles.SMC(fk=bootstrap, N=count, ESSrmin=1 - 1e-9, collect="off")
        for _ in model.ys:
            next(smc)
        return smc.logLt

    return run


def jax_growth(ys: np.ndarray, pushes: np.ndarray, count: int) -> Runner:
    """The bootstrap filter of the growth model as one `jax.lax.scan`, compiled beforehand."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def step(x: Any, given: Any) -> Any:
        y, push, key = given
        moving, resampling = jax.random.split(key)
        x = x / 2 + 25 * x / (1 + x * x) + push + 10**0.5 * jax.random.normal(moving, (count,))
        logs = -0.5 * ((y - x * x / 20) ** 2 + np.log(2 * np.pi))
        top = logs.max()
        weights = jnp.exp(logs - top)
        mass = weights.sum()
        weights /= mass
        mean = weights @ x
        # Systematic resampling by counting, which beats searchsorted.
        ends = (count * weights.cumsum() + jax.random.uniform(resampling)).astype(jnp.int32)
        index = jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop").cumsum()
        return x[index], (mean, weights @ (x - mean) ** 2, top + jnp.log(mass / count))

    @jax.jit
    def scan(key: Any, ys: Any, pushes: Any) -> Any:
        keys = jax.random.split(key, len(ys) + 1)
        first = 5**0.5 * jax.random.normal(keys[0], (count,))
        return jax.lax.scan(step, first, (ys, pushes, keys[1:]))[1]

    def run() -> tuple[np.ndarray, float]:
        means, _, logs = scan(jax.random.key(0), ys, pushes)
        return np.asarray(means)[:, None], float(logs.sum())

    return run
