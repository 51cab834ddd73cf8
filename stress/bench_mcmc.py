"""Particle MCMC on stochastic volatility. Times are for one iteration of one chain, on one core."""

from collections.abc import Iterator

import numpy as np
from harness import Race

import pybayes

PARTICLES, STEPS, ITERATIONS = 200, 100, 300
TRUTH = (-1.0, 0.9, 0.4)  # the log variance's mean, persistence and noise scale

Answer = tuple[np.ndarray, np.ndarray]  # the later draws, and their log-likelihoods


def returns() -> np.ndarray:
    (mu, rho, sigma), rng = TRUTH, np.random.default_rng(0)
    states = sigma * rng.normal(size=STEPS)
    for t in range(1, STEPS):
        states[t] += rho * states[t - 1]
    return np.exp((mu + states) / 2) * rng.normal(size=STEPS)


def make_filter(theta: np.ndarray, rng: np.random.Generator) -> pybayes.ParticleFilter:
    mu, rho, sigma = theta
    start = pybayes.GaussPdf([mu], [[sigma**2 / (1 - rho**2)]])
    moves = pybayes.MLinGaussCPdf([[sigma**2]], [[rho]], [mu * (1 - rho)])
    sensor = pybayes.GaussCPdf(1, 1, lambda x: np.zeros(len(x)), np.exp, vectorized=True)
    # The peer's default, and its faster setting.
    return pybayes.ParticleFilter(PARTICLES, start, moves, sensor, resample_threshold=0.5, rng=rng)


def ours(ys: np.ndarray) -> Answer:
    factors = [pybayes.GaussPdf([0], [[4]]), pybayes.UniPdf([0], [1]), pybayes.GammaPdf(2, 0.25)]
    half = ITERATIONS // 2
    options = {"chains": 1, "warmup": half, "draws": half, "initial": TRUTH, "progress": False}
    out = pybayes.mcmc.sample(make_filter, pybayes.ProdPdf(factors), ys, rng=0, **options)
    return out.draws[0], out.log_likelihoods[0]


def peer(ys: np.ndarray) -> Answer:
    """It skips the filter for a proposal outside the prior, which makes its iterations cheaper."""
    from particles import distributions, mcmc, state_space_models

    class Prior(distributions.StructDist):
        def logpdf(self, theta: np.ndarray) -> np.ndarray:
            return super().logpdf(theta).squeeze()  # NumPy 2.4 takes no vector for a number

    laws = {
        "mu": distributions.Normal(0, 2),
        "rho": distributions.Uniform(0, 1),
        "sigma": distributions.Gamma(2, 4),
    }
    prior = Prior(laws)
    np.random.seed(0)
    sampler = mcmc.PMMH(
        ssm_cls=state_space_models.StochVol,
        prior=prior,
        data=ys,
        Nx=PARTICLES,
        niter=ITERATIONS,
        theta0=np.array([TRUTH], dtype=prior.dtype),
        rw_cov=np.diag([0.1, 0.005, 0.01]),
    )
    sampler.run()
    later = sampler.chain.theta[ITERATIONS // 2 :]
    log_likelihoods = sampler.chain.lpost[ITERATIONS // 2 :] - prior.logpdf(later)
    return np.column_stack([later[name] for name in laws]), log_likelihoods


def check(one: Answer, other: Answer) -> None:
    """Chains this short agree only to about the posterior's own spread."""
    for mine, theirs in zip(one, other, strict=True):
        gap = np.abs(mine.mean(axis=0) - theirs.mean(axis=0))
        np.testing.assert_array_less(gap, mine.std(axis=0) + theirs.std(axis=0))


def races() -> Iterator[Race]:
    ys = returns()
    title = f"particle MCMC, volatility, {STEPS} steps, {PARTICLES} particles"
    yield Race(title, 10, ITERATIONS, lambda: ours(ys), {"particles": lambda: peer(ys)}, check)
