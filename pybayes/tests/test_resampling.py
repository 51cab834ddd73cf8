"""The kernels of weighted clouds, against NumPy and SciPy and against each other."""

import numpy as np
import pytest
from scipy import special, stats

from pybayes.tests.twins import needs_compiled, numpy_twin, running_twin

twin = running_twin("_resampling")
SIZES = [1, 2, 3, 7, 8, 129, 1000, 8192, 20_001]
schemes = pytest.mark.parametrize("scheme", range(4), ids=twin.SCHEMES)


def uniforms_for(scheme, count, rng):
    return rng.random(count + 1 if scheme else 1)


def test_weights_far_below_underflow():
    weights = np.empty(2)
    evidence, effective = twin.weigh(np.array([-1000.0, -1001.0]), None, weights)
    np.testing.assert_allclose(weights, [0.731059, 0.268941], atol=1e-6)
    assert evidence == pytest.approx(-1000 + np.log((1 + np.exp(-1)) / 2), abs=1e-12)
    assert effective == pytest.approx(1 / (weights @ weights))


@pytest.mark.parametrize("count", SIZES)
def test_weighing_is_softmax(count):
    rng = np.random.default_rng(count)
    logs, priors = rng.normal(size=(2, count)) * 5 - 800
    logs[: count // 2] = -np.inf
    total, weights = logs + priors, np.empty(count)
    evidence, effective = twin.weigh(logs, priors, weights)
    np.testing.assert_array_equal(logs, total)
    np.testing.assert_allclose(weights, special.softmax(total), rtol=1e-12)
    assert evidence == pytest.approx(special.logsumexp(total), rel=1e-14)
    assert effective == pytest.approx(1 / (weights @ weights), rel=1e-12)


@pytest.mark.parametrize("count", [1, 6, 20_001])
@pytest.mark.parametrize("others", [0, -np.inf])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_weighing_reports_unfit_logs(count, others, bad):
    for at in (0, count - 1):
        logs = np.full(count, float(others))
        logs[at] = bad
        assert np.isnan(twin.weigh(logs, None, logs)[0])
    assert twin.weigh(np.full(count, -np.inf), None, np.empty(count))[0] == -np.inf


@pytest.mark.parametrize("count", SIZES)
@pytest.mark.parametrize("size", [1, 2, 5, 17])
def test_moments_far_from_the_origin(count, size):
    rng = np.random.default_rng(size)
    near = (rng.normal(size=(count, size)) @ rng.normal(size=(size, size)) + 1e7) - 1e7
    weights = rng.random(count)
    weights[: count // 2] = 0
    means, covs = np.zeros((2, size)), np.zeros((2, size, size))
    twin.moments(weights, near + 1e7, means, covs, 1)
    centre = np.average(near, axis=0, weights=weights)
    cov = (near - centre).T * weights @ (near - centre) / weights.sum()
    np.testing.assert_allclose(means[1] - 1e7, centre, atol=1e-7)
    np.testing.assert_allclose(covs[1], cov, atol=1e-7)
    np.testing.assert_array_equal(covs[1], covs[1].T)
    assert not covs[0].any()


@pytest.mark.parametrize("count", [1, 5, 300])
def test_average_of_matrices(count):
    rng = np.random.default_rng(0)
    weights, factors = rng.random(count), rng.normal(size=(count, 2, 2))
    stack, covs = factors @ factors.swapaxes(1, 2), np.ones((1, 3, 3))
    twin.add_average(weights, stack, covs, 0)
    np.testing.assert_allclose(covs[0], 1 + np.pad(np.tensordot(weights, stack, 1), (0, 1)))


@schemes
def test_resampling_is_unbiased(scheme):
    rng, weights = np.random.default_rng(0), np.array([0.5, 0.3, 0.15, 0.05])
    drawn = np.concatenate([twin.ancestors(weights, scheme, rng) for _ in range(5000)])
    # The multinomial standard error is at most 0.015.
    np.testing.assert_allclose(np.bincount(drawn) / 5000, [2, 1.2, 0.6, 0.2], atol=0.05)


@schemes
@pytest.mark.parametrize("count", SIZES)
@pytest.mark.parametrize("uniform", [2.0**-54, 0.5, 1 - 2.0**-53])
def test_only_weighted_particles_survive(scheme, count, uniform):
    rng = np.random.default_rng(count)
    weights = rng.random(count) * (rng.random(count) < 0.5)
    weights[: count // 4] = weights[count // 2 :] = 0
    weights[count // 3] = 1
    weights *= (1 - 1e-15) / weights.sum()
    for uniforms in np.full(count + 1, uniform), np.append(rng.random(count), uniform):
        index = twin.ancestors_from(weights, scheme, uniforms if scheme else uniforms[-1:])
        assert index.shape == (count,)
        assert (np.diff(index) >= 0).all()
        assert (weights[index] > 0).all()


@pytest.mark.parametrize("scheme", range(3))
@pytest.mark.parametrize("count", [1, 49, 1000, 20_001])
def test_equal_weights_keep_every_particle(scheme, count):
    index = twin.ancestors(np.full(count, 1 / count), scheme, np.random.default_rng(0))
    np.testing.assert_array_equal(index, np.arange(count))


def test_each_scheme_has_its_own_spread():
    rng, count = np.random.default_rng(0), 30_000
    weights = rng.dirichlet(np.ones(count))
    expected = count * weights
    systematic, stratified, residual, _ = (
        np.bincount(twin.ancestors(weights, scheme, rng), minlength=count) for scheme in range(4)
    )
    assert np.abs(systematic - expected).max() < 1
    assert 1 < np.abs(stratified - expected).max() < 2
    assert (residual >= np.floor(expected)).all()
    assert (residual - expected).max() > 2
    offspring = np.bincount(twin.ancestors(np.ones(count), 3, rng), minlength=count)
    shares = np.append(stats.poisson.pmf(range(5), 1), stats.poisson.sf(4, 1))
    assert stats.chisquare(np.bincount(offspring.clip(max=5)), count * shares).pvalue > 0.001


@needs_compiled
@schemes
@pytest.mark.parametrize("count", SIZES)
def test_twins_pick_the_same_particles(scheme, count):
    rng = np.random.default_rng(count)
    for weights in rng.random(count), np.exp(5 * rng.normal(size=count)):
        arguments = weights, scheme, uniforms_for(scheme, count, rng)
        expected = numpy_twin("_resampling").ancestors_from(*arguments)
        np.testing.assert_array_equal(twin.ancestors_from(*arguments), expected)


@pytest.mark.parametrize("shape", [(1,), (2,), (3,), (4,), (7,), (2, 2), (3, 3)])
def test_taking_rows(shape):
    array, index = np.random.default_rng(0).random((5, *shape)), np.array([4, 0, 0, 2], np.intp)
    np.testing.assert_array_equal(twin.take_rows(array, index), array[index])
    with pytest.raises(IndexError):
        twin.take_rows(array, index + 1)


def test_joining_columns():
    rng = np.random.default_rng(0)
    points, extra = rng.random((300, 2)), rng.random((300, 3))
    np.testing.assert_array_equal(twin.join(points, extra), np.hstack([points, extra]))
    np.testing.assert_array_equal(twin.join(points, extra[0])[:, 2:], extra[[0] * 300])
