"""Small Kalman problems with known answers, each standing for a kind of fault."""

import copy
import pickle
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pybayes import GaussPdf, KalmanFilter, PerStep, datasets

NAN = np.nan
CONSTANT_VELOCITY = [[1, 1], [0, 1]]


def build(A, C, Q, R, mean, cov, **control):
    return KalmanFilter(A=A, C=C, Q=Q, R=R, state_pdf=GaussPdf(mean, cov), **control)


def scalar(A=1, Q=1, R=1, mean=0, variance=0, **control):
    """With the defaults, the first observed step has the prior N(0, 1)."""
    return build([[A]], [[1]], [[Q]], [[R]], [mean], [[variance]], **control)


def by_steps(kalman, ys):
    for y in ys:
        kalman.bayes(y)


@pytest.fixture(params=[by_steps, KalmanFilter.run, KalmanFilter.smooth])
def feed(request):
    """Each way of giving a filter a series must leave it in the same state."""
    return request.param


def test_nile():
    out = scalar(Q=1469.1, R=15099, mean=1000, variance=1e5).smooth(datasets.nile().values)
    assert_allclose(out.log_likelihoods.sum(), -639.3069007, atol=1e-7, rtol=0)
    assert_allclose(out.means[[0, -1], 0], [1107.400462, 798.370293], atol=1e-6, rtol=0)
    assert_allclose(out.covs[[0, -1], 0, 0], [3878.052692, 4032.157942], atol=1e-6, rtol=0)


def test_asymmetry_does_not_drift(feed):
    kalman = build([[1.1, 0.3], [-0.2, 1.2]], [[1, 0]], 0.1 * np.eye(2), [[1]], [0, 0], np.eye(2))
    feed(kalman, np.zeros(300))
    assert_allclose(kalman.P.R, [[0.577986, 0.574395], [0.574395, 2.123607]], atol=1e-6)
    assert_array_equal(kalman.P.R, kalman.P.R.T)


def test_overflow_in_a_state_that_no_output_shows(feed):
    kalman = build(np.diag([1, 1e100]), [[1, 0]], np.eye(2), [[1]], [0, 0], np.eye(2))
    with pytest.raises(FloatingPointError, match="overflowed"):
        feed(kalman, [1, 2, 3])
    assert np.isfinite(kalman.P.R).all()


def test_cancellation(feed):
    kalman = scalar(Q=0, R=1e-6, variance=1e16)
    feed(kalman, [1, 3])
    assert_allclose([kalman.P.mu[0], kalman.P.R[0, 0]], [2, 5e-7], rtol=1e-9)


@pytest.mark.parametrize("n", [1, 3, 6, 20])
def test_cancellation_between_sensors_of_one_state(feed, n):
    C = np.tile(np.eye(1, n), (3, 1))
    kalman = build(np.eye(n), C, np.zeros((n, n)), np.eye(3), np.zeros(n), 1e16 * np.eye(n))
    feed(kalman, [[1, 2, 6]])
    assert_allclose([kalman.P.mu[0], kalman.P.R[0, 0]], [3, 1 / 3], rtol=1e-12)
    expected = -0.5 * (3 * np.log(2 * np.pi) + np.log(3e16) + 14)
    assert_allclose(kalman.evidence_log([1, 2, 6]), expected, rtol=1e-12)


@pytest.mark.parametrize("n", [2, 3, 6, 20])
def test_nearly_parallel_sensors_after_a_wide_prior(feed, n):
    """The mean of two sensors is left with half their noise, to the rounding of the prior."""
    rng = np.random.default_rng(n)
    for _ in range(20):
        C, cov, root = np.zeros((2, n)), np.eye(n), rng.normal(size=(2, 2))
        C[:, :2] = rng.normal(size=2) + 1e-4 * rng.normal(size=(2, 2))
        cov[:2, :2] = 1e12 * (root @ root.T + np.eye(2))
        kalman = build(np.eye(n), C, np.zeros((n, n)), np.eye(2), np.zeros(n), cov)
        feed(kalman, [[0, 0]])
        c = C.mean(0)
        rounding = np.finfo(float).eps * np.abs(c) @ np.abs(cov) @ np.abs(c)
        assert_allclose(c @ kalman.P.R @ c, 0.5, atol=4 * rounding, rtol=0)


def test_a_variance_that_rounding_has_made_negative_is_mended(feed):
    """Here x0 + x1 has the variance -0.5, as it may after a prior 1e18 times the noise."""
    kalman = build(np.eye(2), [[1, 1]], np.zeros((2, 2)), [[1e-3]], [0, 0], np.eye(2))
    kalman.P.R = 2.0**50 * np.array([[1, -1], [-1, 1]]) - np.diag([0.5, 0])
    feed(kalman, [3, 3, 3, 3])
    assert_allclose(kalman.P.mu.sum(), 3, atol=0.1)
    assert_allclose(kalman.P.variance(), 2.0**50, rtol=1e-9)


def test_no_observation_noise(feed):
    kalman = build(np.eye(2), [[1, 0]], np.zeros((2, 2)), [[0]], [0, 0], [[2, 1], [1, 2]])
    feed(kalman, [4])
    assert_allclose(kalman.P.mu, [4, 2])
    assert_allclose(kalman.P.R, [[0, 0], [0, 1.5]])
    assert_allclose(kalman.evidence_log(4), -5.265512, atol=1e-6)


def test_an_exact_output_may_repeat_but_not_contradict_itself(feed):
    kalman = build(np.eye(2), [[0.3, 0.7]], np.zeros((2, 2)), [[0]], [0, 0], [[2, 1], [1, 2]])
    feed(kalman, [4, 4, 4])
    assert_allclose(kalman.P.mu, np.array([1.3, 1.7]) * 4 / 1.58)
    assert kalman.evidence_log(4) == 0
    with pytest.raises(ValueError, match=r"(yt|ys\[1\]) is impossible"):
        feed(kalman, [4, 5])
    assert_allclose(kalman.P.mu, np.array([1.3, 1.7]) * 4 / 1.58)


def test_an_output_that_copies_another_adds_nothing(feed):
    C, R = np.outer([1, 3], [0.1, 0.7]), np.outer([1, 3], [1, 3]) * 0.1
    both = build(np.eye(2), C, np.eye(2), R, [0, 0], np.eye(2))
    first = build(np.eye(2), C[:1], np.eye(2), R[:1, :1], [0, 0], np.eye(2))
    feed(both, [[0.7, 2.1], [-0.2, -0.6]])
    feed(first, [0.7, -0.2])
    assert_allclose(both.P.mu, first.P.mu, rtol=1e-12)
    assert_allclose(both.P.R, first.P.R, rtol=1e-12)


def test_singular_smoother():
    kalman = build(CONSTANT_VELOCITY, [[1, 0]], np.zeros((2, 2)), [[1]], [-1, 1], np.diag([1, 0]))
    out = kalman.smooth([1, 2, 3])
    assert_allclose(out.means[:, 0], [0.75, 1.75, 2.75])
    assert_allclose(out.covs, [np.diag([0.25, 0])] * 3, atol=1e-15)
    assert_allclose(out.log_likelihoods.sum(), -3.824963, atol=1e-6)


@pytest.mark.parametrize("variance", [1e10, 1e16, 1e30])
def test_smoother_with_a_wide_prior_and_a_leading_gap(variance):
    out = scalar(variance=variance).smooth([NAN, NAN, 1, 4])
    assert_allclose(out.means[:, 0], [2, 2, 2, 3], rtol=1e-9)
    assert_allclose(out.covs[:, 0, 0], [8 / 3, 5 / 3, 2 / 3, 2 / 3], rtol=1e-9)


def test_smoother_across_a_gap_before_two_precise_sensors():
    kalman = build([[1.4]], [[1], [1]], [[2e-6]], 2e-7 * np.eye(2), [0], [[100]])
    out = kalman.smooth([[NAN, NAN], [1, 1]])
    precision = 1 / (196 + 2e-6) + 1.4**2 / (2e-6 + 1e-7)
    assert_allclose(out.covs[0], 1 / precision, rtol=1e-9)


@pytest.mark.parametrize(("variance", "steps"), [(1e8, 10), (1e4, 3000)])
def test_smoother_of_a_line_with_a_wide_prior_is_least_squares(variance, steps):
    ys = np.random.default_rng(0).normal(size=steps) + np.arange(steps)
    prior = variance * np.eye(2)
    out = build(CONSTANT_VELOCITY, [[1, 0]], np.zeros((2, 2)), [[1]], [0, 0], prior).smooth(ys)
    design = np.column_stack([np.ones(steps), np.arange(1, steps + 1)])
    cov = np.linalg.inv(design.T @ design + np.eye(2) / variance)
    A = np.array(CONSTANT_VELOCITY)
    assert_allclose(out.means[0], A @ cov @ design.T @ ys, rtol=1e-6)
    assert_allclose(out.covs[0], A @ cov @ A.T, rtol=1e-6)


def test_smoother_where_the_predicted_covariance_tends_to_singular():
    """A moving average observed exactly: running its recursion backwards would explode."""
    ys = np.random.default_rng(1).normal(size=80)
    kalman = build([[0, 0], [1, 0]], [[1, 0.5]], np.diag([1, 0]), [[0]], [0, 0], np.eye(2))
    weights = 0.5 * np.eye(80, 81) + np.eye(80, 81, 1)  # of the shocks in each observation
    out = kalman.smooth(ys)
    assert_allclose(out.means[:, 1], (np.linalg.pinv(weights) @ ys)[:-1], atol=1e-12)
    variances = np.diag(np.eye(81) - np.linalg.pinv(weights) @ weights)
    assert_allclose(out.covs[:, 1, 1], variances[:-1], atol=1e-12)


def test_smoother_and_control():
    out = scalar(mean=-10, B=[[10]]).smooth([0, 10, 20], np.ones(3))
    assert_allclose(out.means[:, 0], [0, 10, 20], atol=1e-12)
    assert_allclose(out.covs[:, 0, 0], np.array([5, 6, 8]) / 13)


def test_partly_missing(feed):
    R, cov = [[1, 0.3], [0.3, 1]], [[1, 0.5], [0.5, 1]]
    kalman = build(np.eye(2), np.eye(2), np.zeros((2, 2)), R, [0, 0], cov)
    feed(kalman, [[2, NAN]])
    assert_allclose(kalman.P.mu, [1, 0.5])
    assert_allclose(kalman.P.R, [[0.5, 0.25], [0.25, 0.875]])
    assert_allclose(kalman.evidence_log([2, NAN]), -2.265512, atol=1e-6)
    assert_allclose(kalman.evidence_log([NAN, -2]), -2.265512, atol=1e-6)
    assert_allclose(kalman.innovation, [2, NAN])
    assert_allclose(kalman.nis, 2)


def test_the_prior_is_on_the_step_before_the_first_observation(feed):
    kalman = scalar(A=2, mean=1, variance=1)
    feed(kalman, [4])
    assert_allclose([kalman.P.mu[0], kalman.P.R[0, 0]], [11 / 3, 5 / 6])


def test_update_alone_takes_the_prior_as_it_is():
    kalman = scalar(A=2, mean=1, variance=1)
    kalman.update(4)
    assert_allclose([kalman.P.mu[0], kalman.P.R[0, 0]], [2.5, 0.5])


@pytest.mark.parametrize(
    "A", [PerStep([[[7]], [[2]], [[0.5]]]), PerStep([[[0.5]], [[2]]], index=[0, 1, 0])]
)
def test_varying_matrices(A):
    kalman = scalar()
    out = kalman.smooth([1, 2, 3], A=A)
    assert_allclose(out.means[:, 0], [61 / 70, 74 / 35, 71 / 35])
    assert_allclose(out.log_likelihoods.sum(), -5.595059, atol=1e-6)
    assert_array_equal(kalman.A, [[1]])


@pytest.mark.parametrize(
    ("ys", "mean", "total"),
    [
        ([1, 2, 3], Fraction(31, 13), -5.231598),
        ([1, NAN, 3], Fraction(16, 7), -3.953689),
        ([1, 2, NAN], Fraction(7, 5), -3.342596),
    ],
)
def test_gaps(ys, mean, total):
    out = scalar().run(ys)
    assert_allclose(out.means[-1], float(mean))
    assert_allclose(out.log_likelihoods.sum(), total, atol=1e-6)


@pytest.mark.parametrize(("Q", "shape"), [([[1, 2]], r"\(1, 2\)"), (0.1, r"\(\)")])
def test_shapes(Q, shape):
    with pytest.raises(ValueError, match=rf"Q must have shape \(2, 2\), got {shape}"):
        build(np.eye(2), [[1, 0]], Q, [[1]], [0, 0], np.eye(2))


def test_integers(feed):
    one = np.array([[1]])
    kalman = build(one, one, one, one, np.array([0]), one)
    feed(kalman, one)
    assert_allclose([kalman.P.mu[0], kalman.P.R[0, 0]], [2 / 3, 2 / 3])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_resume(feed, clone):
    kalman = scalar()
    feed(kalman, [1, 2])
    other = clone(kalman)
    assert other.evidence_log(2) == kalman.evidence_log(2)
    assert other.evidence_log(7) == kalman.evidence_log(7)
    kalman.bayes(3)
    assert_allclose(other.P.mu, 7 / 5)
    other.bayes(3)
    assert_allclose([kalman.P.mu[0], other.P.mu[0]], 31 / 13)


@pytest.mark.parametrize("unit", [1e-140, 1e140])
def test_any_units(unit):
    out = scalar(Q=unit**2, R=unit**2).smooth(np.array([1, 2, 3]) * unit)
    assert_allclose(out.means[:, 0] / unit, np.array([12, 23, 31]) / 13)
    assert_allclose(out.log_likelihoods.sum() + 3 * np.log(unit), -5.231598, atol=1e-6)
