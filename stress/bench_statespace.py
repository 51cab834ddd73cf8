"""State space models: likelihoods, a long season, and many short series.

Our runners build their model on every call, so the times include checking its arguments.
"""

import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

import kalman_peers
import numpy as np
from bench_kalman import SIZES, agree
from harness import Race
from kalman_peers import Runner
from models import Linear, linear

import pybayes
from pybayes import sts


def as_model(model: Linear, steps: int) -> pybayes.LinearGaussianStateSpaceModel:
    j, n = model.C.shape
    noises = (np.zeros(n), model.Q), (np.zeros(j), model.R)
    return pybayes.LinearGaussianStateSpaceModel(
        steps, model.A, noises[0], model.C, noises[1], model.first_prior()
    )


def likelihood(model: Linear) -> float:
    return as_model(model, len(model.ys)).log_prob(model.ys)


def memory_remark() -> str:
    """Measure what `log_prob` of 10^7 steps allocates, and stop if that grows with the steps."""
    model = linear(1, 1, 10_000)
    ys = np.tile(model.ys, (1000, 1))
    tracemalloc.start()
    as_model(model, len(ys)).log_prob(ys)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    if peak > ys.nbytes / 100:
        raise SystemExit(f"log_prob of 10^7 steps allocated {peak / 1e6:.1f} MB")
    return f"log_prob of 10^7 steps ({ys.nbytes / 1e6:.0f} MB) allocates {peak / 1e3:.0f} kB"


def co2_model(steps: int, prior: Any) -> sts.AdditiveStateSpaceModel:
    trend = sts.LocalLinearTrendStateSpaceModel(steps, 0.1, 2e-4)
    season = sts.ConstrainedSeasonalStateSpaceModel(steps, 52, 0.5)
    return sts.AdditiveStateSpaceModel([trend, season], 0, 0.3, prior)


def statsmodels_co2(y: np.ndarray, prior: Any, univariate: bool) -> Runner:
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    model = co2_model(len(y), prior)
    peer = KalmanFilter(1, model.latent_size, selection=np.eye(model.latent_size))
    peer["transition"], peer["state_cov"] = model.transition_matrix, model.transition_noise[1]
    peer["design"], peer["obs_cov"] = model.observation_matrix, model.observation_noise[1]
    peer.bind(y[:, None].copy())
    peer.initialize_known(*prior)
    peer.filter_univariate = univariate
    return peer.loglike


def co2_race() -> Race:
    y = pybayes.datasets.co2().values
    prior = np.eye(53)[0] * y[0], 100 * np.eye(53)
    peers = {
        "statsmodels": statsmodels_co2(y, prior, False),
        "statsmodels univariate": statsmodels_co2(y, prior, True),
    }
    title = "likelihood, trend + 52 seasons, CO2"
    return Race(title, 8, 1, lambda: co2_model(len(y), prior).log_prob(y), peers, agree)


def nile_race() -> Race:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    y = pybayes.datasets.nile().values
    peer, variances = UnobservedComponents(y, "llevel", use_exact_diffuse=True), [15099.0, 1469.0]
    noise, level = np.sqrt(variances).tolist()

    def ours() -> float:
        return sts.LocalLevelStateSpaceModel(len(y), level, None, noise).log_prob(y)

    peers = {"statsmodels": partial(peer.loglike, np.array(variances))}
    return Race("make a local level and take its likelihood, Nile", 5, 1, ours, peers, agree)


def tfp_batch(model: Linear, ys: np.ndarray) -> Runner:
    kalman_peers.jax_in_float64()
    from tensorflow_probability.substrates.jax import distributions as tfd

    def gauss(mean: np.ndarray, cov: np.ndarray) -> Any:
        return tfd.MultivariateNormalTriL(mean, np.linalg.cholesky(cov))

    def run(ys: Any, mask: Any) -> Any:
        noises = [gauss(np.zeros(len(cov)), cov) for cov in (model.Q, model.R)]
        peer = tfd.LinearGaussianStateSpaceModel(
            ys.shape[1], model.A, noises[0], model.C, noises[1], gauss(*model.first_prior())
        )
        return peer.posterior_marginals(ys, mask=mask)

    return kalman_peers.jitted(run, np.nan_to_num(ys), np.isnan(ys[..., 0]))


def simdkalman_batch(model: Linear, ys: np.ndarray) -> Runner:
    import simdkalman

    peer = simdkalman.KalmanFilter(model.A, model.Q, model.C, model.R)
    mean, cov = model.first_prior()

    def run() -> tuple[np.ndarray, np.ndarray]:
        states = peer.smooth(ys[..., 0], mean, cov, observations=False).states
        return states.mean, states.cov

    return run


def batch_race() -> Race:
    count, steps, rng = 10_000, 200, np.random.default_rng(0)
    model = linear(2, 1, 1)
    ys = as_model(model, steps).sample(count, rng=rng)
    ys[rng.random((count, steps)) < 0.1] = np.nan
    peers = {"TFP": tfp_batch(model, ys), "simdkalman": simdkalman_batch(model, ys)}

    def ours() -> tuple[np.ndarray, np.ndarray]:
        return as_model(model, steps).posterior_marginals(ys)

    return Race(
        "smoother step, 10,000 series with their own gaps", 8, count * steps, ours, peers, agree
    )


def races() -> Iterator[Race]:
    for n, j, steps, targets in SIZES:
        model = linear(n, j, steps)
        peers = {
            name: peer(model, "likelihood") for name, peer in kalman_peers.SERIES_PEERS.items()
        }
        title, remark = f"likelihood step, {n} x {j}", memory_remark() if n == 1 else ""
        yield Race(title, targets[0], steps, partial(likelihood, model), peers, agree, remark)
    yield nile_race()
    yield co2_race()
    yield batch_race()
