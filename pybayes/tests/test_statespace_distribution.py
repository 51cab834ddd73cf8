"""Draws, marginal statistics and information, against the dense Gaussian."""

import numpy as np
import pytest
from scipy import stats

import pybayes
from pybayes import sts
from pybayes._core.types import Part
from pybayes.statespace import distribution
from pybayes.tests.oracle import with_gaps
from pybayes.tests.series_oracle import Dense, assert_close, random_model, unit_model
from pybayes.tests.twins import needs_compiled, numpy_twin, running_twin


def assert_drawn_from(draws, mean, cov):
    """Every mean and covariance lies within five standard errors."""
    draws = draws.reshape(len(draws), -1)
    variances = cov.diagonal()
    assert (np.abs(draws.mean(0) - mean) <= 5 * np.sqrt(variances / len(draws)) + 1e-9).all()
    errors = np.sqrt((np.outer(variances, variances) + cov**2) / len(draws))
    assert (np.abs(np.cov(draws.T) - cov) <= 5 * errors + 1e-9).all()


@pytest.mark.parametrize("varying", [False, True])
def test_sample(varying):
    model = random_model(np.random.default_rng(0), 3, 2, 5, varying)
    dense = Dense(model)
    assert_drawn_from(model.sample(20_000, seed=1), dense.y_mean, dense.y_cov)


def test_sample_of_a_batch_with_indexed_and_singular_parts():
    prior = np.arange(3), np.eye(3)
    model = sts.SeasonalStateSpaceModel(9, 3, [0, 2], prior, [[0], [1]], [1, 2, 1])
    draws = model.sample((5000, 2), rng=2)
    assert draws.shape == (5000, 2, 2, 2, 9, 1)
    for at in np.ndindex(2, 2):
        dense = Dense(model[at])
        assert_drawn_from(draws[:, 1, at[0], at[1]], dense.y_mean, dense.y_cov)
    assert model.sample(0).shape == (0, 2, 2, 9, 1)
    certain = unit_model(
        2, **dict.fromkeys(["transition_noise", "observation_noise"], ([1], [[0]]))
    )
    assert_close(certain.copy(initial_state_prior=([3], [[0]])).sample(), [[4], [5]])


@pytest.mark.parametrize("prior", [None, "diffuse"])
def test_posterior_sample(prior):
    rng = np.random.default_rng(3)
    model = random_model(rng, 2, 2, 6, True, prior)
    ys = with_gaps(rng, rng.normal(size=(2, 6, 2)))
    draws = model.posterior_sample(ys, 10_000, mask=np.arange(6) == 2, seed=4)
    assert draws.shape == (10_000, 2, 6, 2)
    ys[:, 2] = np.nan
    for i in range(2):
        assert_drawn_from(draws[:, i], *Dense(model, range(2 if prior else 0)).joint_states(ys[i]))


def test_seeds(monkeypatch):
    model, x = unit_model(50), np.zeros((40, 50, 1))
    first = model.posterior_sample(x, 10, seed=5)
    monkeypatch.setenv("PYBAYES_NUM_THREADS", "1")
    np.testing.assert_array_equal(
        model.posterior_sample(x, 10, rng=np.random.default_rng(5)), first
    )
    draws = []
    for _ in range(2):
        np.random.seed(0)
        draws.append(model.sample())
        model.sample(seed=1)
    np.testing.assert_array_equal(*draws)
    with pytest.raises(TypeError, match="not both"):
        model.sample(seed=1, rng=1)
    with pytest.raises(ValueError, match="sample_shape must be at least 0"):
        model.sample(-1)


@needs_compiled
@pytest.mark.parametrize(
    ("owners", "count", "index"), [(1, 1, None), (2, 5, None), (2, 2, [1, 1, 0, 1, 0])]
)
def test_propagate_twins_agree(owners, count, index):
    rng = np.random.default_rng(6)
    values = rng.normal(size=(owners, count, 4, 4)) * (rng.random((owners, count, 4, 4)) < 0.6)
    A = Part(values, index and np.array(index, np.intp))
    states = rng.normal(size=(2, 3, 5, 4))
    expected = states.copy()
    numpy_twin("_propagate").propagate(A, expected)
    running_twin("_propagate").propagate(A, states)
    assert_close(states, expected)


def test_marginals():
    rng = np.random.default_rng(7)
    model = random_model(rng, 3, 2, 5, True)
    means, covs = Dense(model).observations([])
    variances = np.einsum("tii->ti", covs)
    assert_close((model.mean(), model.mode(), model.covariance()), (means, means, covs))
    assert_close((model.variance(), model.stddev()), (variances, variances**0.5))
    normal, x = stats.norm(means, variances**0.5), 30 * rng.normal(size=(3, 5, 2))
    assert_close((model.cdf(x), model.log_cdf(x)), (normal.cdf(x), normal.logcdf(x)))
    assert_close(model.survival_function(x), normal.sf(x))
    assert_close(model.log_survival_function(x), normal.logsf(x))
    assert_close(model.quantile(0.9), normal.ppf(0.9))
    assert_close(model.quantile(model.cdf(x / 30)), x / 30, 1e-7)
    with pytest.raises(ValueError, match=r"must lie in \[0, 1\], got 90"):
        model.quantile(90)


def test_marginals_without_variance():
    model = sts.LocalLevelStateSpaceModel(3, 0, ([2], [[0]]))
    assert_close(model.cdf([1, 2, 3]), [[0], [1], [1]])
    assert_close(model.quantile([0, 0.3, 1]), [[2], [2], [2]])


def test_statistics_after_a_diffuse_start():
    model = sts.DynamicLinearRegressionStateSpaceModel(2, [[0], [1]], 1, None, 3)
    assert_close((model.mean(), model.variance()), ([[0], [np.nan]], [[9], [np.inf]]))
    with pytest.raises(ValueError, match="allow_nan_stats"):
        model.copy(allow_nan_stats=False).mean()
    for method in (model.sample, model.entropy, model.to_filter):
        with pytest.raises(ValueError, match="has a diffuse one"):
            method()
    with pytest.raises(ValueError, match="x does not determine"):
        model.posterior_sample([1, np.nan])


@pytest.mark.parametrize(("n", "m", "varying"), [(3, 3, True), (2, 4, True), (3, 1, False)])
@pytest.mark.parametrize("block", [200, 1 << 18])
def test_information(n, m, varying, block, monkeypatch):
    monkeypatch.setattr(distribution, "_BLOCK", block)
    rng = np.random.default_rng(n + m)
    p, q = random_model(rng, n, 2, 8, varying), random_model(rng, m, 2, 8, varying)
    P, Q = Dense(p), Dense(q)
    entropy = stats.multivariate_normal(P.y_mean, P.y_cov).entropy()
    cross = 0.5 * np.trace(np.linalg.solve(Q.y_cov, P.y_cov)) - Q.log_prob(P.y_mean)
    assert_close((p.entropy(), p.cross_entropy(q)), (entropy, cross))
    assert_close((p.kl_divergence(q), p.kl_divergence(p)), (cross - entropy, 0))


def test_information_of_batches_and_long_trends():
    steps = 2000 if pybayes.COMPILED else 200
    p = sts.LocalLinearTrendStateSpaceModel(steps, [1, 2], 30, (np.zeros(2), np.eye(2)), 1)
    q = p.copy(level_scale=[[1], [2], [3]])
    divergence = p.kl_divergence(q)
    assert divergence.shape == (3, 2)
    assert_close(divergence.diagonal(), [0, 0], 1e-8)
    assert_close(divergence[2, 1], p[1].kl_divergence(q[2, 0]))


def test_information_of_singular_models():
    singular, regular = sts.LocalLevelStateSpaceModel(3, 0, ([0], [[1]])), unit_model(3)
    assert (singular.entropy(), singular.kl_divergence(regular)) == (-np.inf, np.inf)
    with pytest.raises(ValueError, match="other has no density"):
        regular.kl_divergence(singular)
    with pytest.raises(ValueError, match=r"event_shape \(3, 1\), got \(4, 1\)"):
        regular.cross_entropy(unit_model(4))


def test_one_value_may_serve_every_step():
    levels = np.array([0.05, 0.95])[:, None, None]
    scales = np.sqrt([[2], [3], [4]])
    assert_close(unit_model(3).quantile(levels), stats.norm.ppf(levels) * scales)
    assert_close(unit_model(3).cdf([[1.0]]), stats.norm.cdf(1 / scales))
    with pytest.raises(ValueError, match=r"value must have shape \(\.\.\., 3, 1\), got \(2, 1\)"):
        unit_model(3).cdf([[1], [2]])
