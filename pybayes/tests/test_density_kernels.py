"""Both twins of `_densities` and `_linalg`, against each other and against SciPy."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pybayes.tests.twins import needs_compiled, numpy_twin, running_twin


@pytest.fixture(params=[numpy_twin, pytest.param(running_twin, marks=needs_compiled)])
def load(request):
    return request.param


@pytest.fixture
def twin(load):
    return load("_densities")


def random_covs(rng, count, n, rank=None):
    factors = rng.normal(size=(count, n, rank or n + 2))
    return factors @ factors.swapaxes(1, 2)


def assert_within_two_ulps(values, expected):
    assert (np.abs(values - expected) <= 2 * np.spacing(np.abs(expected))).all()


def test_exp_is_accurate_down_to_the_subnormals(twin):
    rng = np.random.default_rng(0)
    xs = np.r_[rng.uniform(-750, 709.7, 30000), rng.normal(size=30001), 709.78, -745.13, 1e-300]
    assert_within_two_ulps(twin.exp(xs), np.array([math.exp(x) for x in xs]))


def test_log_is_accurate_down_to_the_subnormals(twin):
    rng = np.random.default_rng(0)
    near_one = 1 + rng.uniform(-0.5, 1, 30001) * 10.0 ** rng.integers(-15, 1, 30001)
    xs = np.r_[np.exp(rng.uniform(-744, 709, 30000)), near_one, 5e-324, np.finfo(float).max]
    assert_within_two_ulps(twin.log(xs), np.array([math.log(x) for x in xs]))


def test_exp_and_log_of_special_values(twin):
    inf, nan = np.inf, np.nan
    xs = np.array([-inf, -1e300, -746, 0, 709.79, 1e300, inf, nan])
    assert_array_equal(twin.exp(xs), [0, 0, 0, 1, inf, inf, inf, nan])
    xs = np.array([-inf, -1, -0.0, 0, 1, inf, nan])
    assert_array_equal(twin.log(xs), [nan, nan, -inf, -inf, 0, inf, nan])


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf, -np.inf])
def test_all_above_sees_every_position(twin, bad):
    assert twin.all_above(np.ones(11), 0)
    assert twin.all_above(np.ones(0), 0)
    for position in range(11):
        assert not twin.all_above(np.where(np.arange(11) == position, bad, 1.0), 0)


ROWS = [(0, 0), (1, 0), (0, 1), (1, 1), (1, 131), (131, 1), (131, 131), (3, 3), (8197, 8197)]


@pytest.mark.parametrize(("points", "conditions"), ROWS)
@pytest.mark.parametrize(("n", "m"), [(1, 0), (1, 1), (1, 3), (3, 2), (12, 9)])
def test_linear_gauss_log(twin, points, conditions, n, m):
    rng = np.random.default_rng(0)
    xs, conds = rng.normal(size=(points, n)), rng.normal(size=(conditions, m))
    A, b, cov = rng.normal(size=(n, m)), rng.normal(size=n), random_covs(rng, 1, n)[0]
    assert_allclose(twin.affine(conds, A, b), conds @ A.T + b, atol=1e-13)
    residuals = xs - conds @ A.T - b
    expected = stats.multivariate_normal(cov=cov).logpdf(residuals) if len(residuals) else []
    logs = twin.linear_gauss_log(xs, conds, A, b, np.linalg.cholesky(cov).T.copy())
    assert logs.shape == (len(residuals),)
    assert_allclose(logs, expected, rtol=1e-11)


@pytest.mark.parametrize(("points", "conditions"), ROWS[:-1])
@pytest.mark.parametrize("n", [1, 3])
def test_gauss_log(twin, points, conditions, n):
    rng = np.random.default_rng(0)
    xs, means = rng.normal(size=(points, n)), rng.normal(size=(conditions, n))
    covs = random_covs(rng, conditions, n)
    r = (xs - means)[:, :, None]
    squares = (r * (np.linalg.inv(covs) @ r)).sum(axis=(1, 2))
    expected = -(squares + np.linalg.slogdet(2 * np.pi * covs)[1]) / 2
    assert_allclose(twin.gauss_log(xs, means, covs), expected, rtol=1e-11)


def test_singular_covariances_on_and_off_their_support(twin, load):
    cov = np.array([[4.0, 2, 0], [2, 1, 0], [0, 0, 9]])  # x[1] = x[0] / 2
    xs, zero = np.array([[2.0, 1, 3], [2, 1.1, 3]]), np.zeros((1, 3))
    expected = [stats.norm(0, 2).logpdf(2) + stats.norm(0, 3).logpdf(3), -np.inf]
    root = load("_linalg").cholesky(cov)
    assert_allclose(twin.linear_gauss_log(xs, zero, np.eye(3), zero[0], root), expected)
    assert_allclose(twin.gauss_log(xs, zero, cov[None]), expected)
    assert_allclose([load("_linalg").gauss_log_density(x, zero[0], root) for x in xs], expected)
    means, variances = np.array([[1.0], [2], [1]]), np.array([0.0, 0, 1]).reshape(3, 1, 1)
    logs = twin.gauss_log(np.ones((1, 1)), means, variances)
    assert_allclose(logs, [0, -np.inf, stats.norm.logpdf(0)])


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_far_outlier_has_zero_density_and_no_warning(twin, n):
    xs, zero, cov = np.full((1, n), 1e300), np.zeros((1, n)), 1e-40 * (np.eye(n) + 0.5)
    root = np.linalg.cholesky(cov).T.copy()
    assert twin.linear_gauss_log(xs, zero, np.eye(n), zero[0], root)[0] == -np.inf
    assert twin.gauss_log(xs, zero, cov[None])[0] == -np.inf


@pytest.mark.parametrize("shape", [0.3, 1.0, 7.5])
@pytest.mark.parametrize(("inverse", "family"), [(False, stats.gamma), (True, stats.invgamma)])
def test_gamma_log(twin, shape, inverse, family):
    xs = np.array([-1, 0, 1e-200, 0.3, 1, 40, 1e200])[:, None]
    scales = np.linspace(0.5, 3, 7)[:, None]
    for x, scale in [(xs, scales), (xs[3:4], scales), (xs, scales[:1])]:
        expected = family.logpdf(x, shape, scale=scale).ravel()
        assert_allclose(twin.gamma_log(x, shape, scale, inverse), expected, rtol=1e-12)


@pytest.mark.parametrize("rank", [2, 7])
def test_cholesky(load, rank):
    covs = random_covs(np.random.default_rng(0), 3, 5, rank)
    roots = load("_linalg").cholesky(covs)
    assert_array_equal(roots, np.triu(roots))
    assert_allclose(roots.swapaxes(1, 2) @ roots, covs, atol=1e-12)


def test_covariance_fault_finds_the_first(load):
    linalg = load("_linalg")
    covs = np.array([np.ones((2, 2)), [[1, 2], [2, 1]], [[1, 0.5], [0, 1]]])
    assert linalg.covariance_fault(covs[:1]) == (0, 0)
    assert linalg.covariance_fault(covs) == (1, linalg.INDEFINITE)
    assert linalg.covariance_fault(covs[2:]) == (0, linalg.ASYMMETRIC)


@needs_compiled
def test_the_c_twin_refuses_arrays_that_do_not_fit():
    twin, two, three = running_twin("_densities"), np.ones((2, 1)), np.ones((3, 1))
    with pytest.raises(ValueError, match="a kernel needs"):
        twin.gamma_log(two, 1.0, three, False)
    with pytest.raises(ValueError, match="a kernel needs"):
        twin.affine(two, three, np.ones(1))
    with pytest.raises(IndexError):
        twin.set_row(two, 2, np.ones(1))
