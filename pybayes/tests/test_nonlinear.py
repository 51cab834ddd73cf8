"""The extended and unscented filters: linear models, closed forms and angles."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from pybayes import ExtendedKalmanFilter, GaussPdf, KalmanFilter, UnscentedKalmanFilter
from pybayes.tests import radar
from pybayes.tests.oracle import (
    assert_estimates_equal,
    exact,
    random_covariance,
    random_model,
    with_gaps,
)

NAN, ONE = np.nan, [[1]]
KINDS = {
    "differences": ExtendedKalmanFilter,
    "vectorized differences": partial(ExtendedKalmanFilter, vectorized=True),
    "unscented": UnscentedKalmanFilter,
    "vectorized unscented": partial(UnscentedKalmanFilter, vectorized=True),
    "narrow unscented": partial(UnscentedKalmanFilter, alpha=0.01, kappa=1),
}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def same(x):
    return x


def linear(model, kind):
    A, C, n = model.A[0], model.C[0], len(model.mean)
    if kind is None:
        kind = partial(ExtendedKalmanFilter, f_jacobian=lambda x, u: A, h_jacobian=lambda x, u: C)
    f, h = (lambda x, u: x @ A.T + u[:n]), (lambda x, u: x @ C.T + u[n:])
    return kind(f, h, model.Q[0], model.R[0], GaussPdf(model.mean, model.cov))


@pytest.mark.parametrize("kind", [None, *KINDS.values()], ids=["jacobians", *KINDS])
@pytest.mark.parametrize(
    ("n", "j", "singular"),
    [(1, 1, False), (2, 3, False), (4, 2, False), (26, 25, False), (4, 1, True), (7, 3, True)],
)
def test_a_linear_model_gives_the_kalman_answer(kind, n, j, singular):
    rng = np.random.default_rng([n, j])
    model = random_model(rng, n, j, 6)
    if singular:
        model.cov[:], model.Q[:] = random_covariance(rng, n, 1), random_covariance(rng, n, j + 1)
        model.R[:] = random_covariance(rng, j, j - 1)
    ys, us = with_gaps(rng, rng.normal(size=(6, j))), model.controls()
    filtered, smoothed = exact(model, ys)
    tolerance = 1e-7 if kind in (KINDS["differences"], KINDS["vectorized differences"]) else 1e-9
    assert_estimates_equal(linear(model, kind).run(ys, us), filtered, tolerance)
    smoother = linear(model, kind)
    assert_estimates_equal(smoother.smooth(ys, us), smoothed, tolerance)
    assert_allclose(smoother.P.mu, filtered.means[-1], tolerance, tolerance)

    ours, kalman = linear(model, kind), model.filter()
    for y, u in zip(ys, us, strict=True):
        for step in (lambda each, u=u: each.predict(u), lambda each, y=y, u=u: each.update(y, u)):
            reports = []
            for each in (ours, kalman):
                step(each)
                other = each.evidence_log(np.ones(j))
                reports.append([each.P.R, each.S.mu, each.S.R, each.innovation, each.nis, other])
            for mine, theirs in zip(*reports, strict=True):
                assert_allclose(mine, theirs, tolerance, tolerance)


@each_kind
def test_sigma_points_are_not_stale(kind):
    out = kind(same, same, ONE, ONE, GaussPdf([0], [[0]])).run([NAN, 3])
    assert_allclose([out.means[1, 0], out.covs[1, 0, 0]], [2, 2 / 3])


@each_kind
def test_gaps(kind):
    out = kind(same, same, ONE, ONE, GaussPdf([0], [[0]])).run([NAN, NAN, 4])
    assert_allclose([out.means[2, 0], out.covs[2, 0, 0]], [3, 0.75])
    assert_allclose(out.log_likelihoods, [0, 0, -3.612086], atol=1e-6)


@each_kind
def test_a_very_wide_prior_does_not_cancel(kind):
    out = kind(same, same, [[0]], [[1e-6]], GaussPdf([0], [[1e16]])).smooth([1, 3])
    assert_allclose(out.means, 2, 1e-7)
    assert_allclose(out.covs, 5e-7, 1e-6)


@each_kind
def test_singular_smoother(kind):
    A, prior = np.array([[1, 1], [0, 1]]), GaussPdf([-1, 1], np.diag([1, 0]))
    out = kind(lambda x: x @ A.T, lambda x: x[..., 0], np.zeros((2, 2)), ONE, prior).smooth(
        [1, 2, 3]
    )
    assert_allclose(out.means[:, 0], [0.75, 1.75, 2.75])
    assert_allclose(out.covs, [np.diag([0.25, 0])] * 3, atol=1e-9)
    assert_allclose(out.log_likelihoods.sum(), -3.824963, atol=1e-6)


@each_kind
def test_a_model_without_noise_accepts_its_own_data_and_no_other(kind):
    A, prior = np.array([[1, 1], [0, 1]]), GaussPdf([0, 0], np.eye(2))
    tracker = kind(lambda x: x @ A.T, lambda x: x[..., 0], np.zeros((2, 2)), [[0]], prior)
    out = tracker.smooth([0.1, 0.2, 0.3, 0.4, 0.5])
    assert_allclose(out.means[:, 1], 0.1, 1e-7)
    assert_allclose(out.covs, 0, atol=1e-9)
    assert_array_equal(out.log_likelihoods[2:], 0)
    with pytest.raises(ValueError, match="at step 5: yt is impossible"):
        tracker.bayes(0.7)


def wrap(x):
    return (x + np.pi) % (2 * np.pi) - np.pi


def compass(kind, degrees, variance, g=same, Q=((0,),)):
    prior, angles = GaussPdf([np.radians(degrees)], [[variance]]), {"obs_angles": [0]}
    return kind(g, g, Q, [[variance]], prior, state_angles=[0], **angles)


@each_kind
@pytest.mark.parametrize("g", [same, wrap, lambda x: x % (2 * np.pi)])
@pytest.mark.parametrize("start", [179, 180])
def test_angles_go_the_short_way_round(kind, g, start):
    variance = np.radians(2) ** 2
    heading, y = compass(kind, start, variance, g), np.radians(start - 356)
    heading.bayes(y)
    assert_allclose(np.degrees(heading.P.mu), start - 358)
    assert_allclose(heading.P.R, variance / 2, 1e-6)
    assert_allclose(np.degrees(heading.innovation), 4, 1e-6)
    assert_allclose(heading.nis, 2, 1e-6)
    density = norm.logpdf(np.radians(4), scale=np.sqrt(2 * variance))
    assert_allclose([heading.evidence_log(y), heading.evidence_log(y + 4 * np.pi)], density, 1e-6)


@each_kind
def test_smoothed_angles_are_those_of_the_unwrapped_model(kind):
    ys = np.pi + np.cumsum(np.random.default_rng(1).normal(0, 0.5, 40))
    prior = GaussPdf([np.pi], [[0.1]])
    expected = KalmanFilter(ONE, None, ONE, None, [[0.2]], [[0.1]], prior).smooth(ys)
    assert (expected.means > np.pi).any()
    assert (expected.means < np.pi).any()
    actual = compass(kind, 180, 0.1, wrap, [[0.2]]).smooth(wrap(ys))
    assert_estimates_equal(actual, expected._replace(means=wrap(expected.means)), 1e-7)


def test_sigma_points_of_an_unknown_heading_do_not_go_round():
    prior, angles = GaussPdf(np.zeros(4), np.pi**2 * np.eye(4)), {"obs_angles": [0]}
    tracker = UnscentedKalmanFilter(
        same, lambda x: wrap(x[0]), np.zeros((4, 4)), ONE, prior, state_angles=[0], **angles
    )
    tracker.bayes(2)
    gain = np.pi**2 / (np.pi**2 + 1)
    assert_allclose([tracker.P.mu[0], tracker.P.R[0, 0]], [2 * gain, gain])


@pytest.mark.parametrize("scaling", [{}, {"alpha": 1e-3}, {"beta": 0, "kappa": 2}])
def test_unscented_moments_of_a_square_are_exact(scaling):
    tracker = UnscentedKalmanFilter(np.square, same, ONE, ONE, GaussPdf([3], [[2]]), **scaling)
    tracker.predict()
    assert_allclose([tracker.P.mu[0], tracker.P.R[0, 0]], [9 + 2, 4 * 9 * 2 + 2 * 4 + 1], 1e-8)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 6.4e6)])
def test_differences_match_the_jacobians_in_any_units(unit, origin):
    _, ys = radar.simulate(np.random.default_rng(0), [radar.A] * 40)
    shift = np.array([origin, origin, 0, 0])
    prior = GaussPdf(radar.MEAN * unit + shift, radar.COV * unit**2)
    moved = ExtendedKalmanFilter(
        radar.A.dot, lambda x: radar.h((x - shift) / unit), radar.Q * unit**2, radar.R, prior,
        obs_angles=[1],
    )  # fmt: skip
    out = moved.smooth(ys)
    out = out._replace(means=(out.means - shift) / unit, covs=out.covs / unit**2)
    assert_estimates_equal(out, radar.extended().smooth(ys), 1e-5)


def test_differences_follow_neither_a_vague_prior_nor_a_zero_mean():
    vague = ExtendedKalmanFilter(same, np.log, [[0]], ONE, GaussPdf([2], [[1e16]]))
    assert_allclose(vague.S.R, 1e16 / 4, 1e-8)
    at_rest = GaussPdf([6e11, 0], 1e18 * np.eye(2))
    assert_allclose(ExtendedKalmanFilter(same, sum, np.eye(2), ONE, at_rest).S.R, 2e18, 1e-5)


@each_kind
def test_two_sensors_in_turn_are_one_that_reports_both(kind):
    rng = np.random.default_rng(3)
    first, second, cov = rng.normal(size=(1, 3)), rng.normal(size=(2, 3)), random_covariance(rng, 3)
    R, y = random_covariance(rng, 2), rng.normal(size=3)
    both = np.block([[2, np.zeros(2)], [np.zeros((2, 1)), R]])
    kalman = KalmanFilter(
        np.eye(3), None, np.vstack([first, second]), None, cov, both, GaussPdf(np.ones(3), cov)
    )
    kalman.bayes(y)

    tracker = kind(same, lambda x: x @ first.T, cov, ONE, GaussPdf(np.ones(3), cov))
    tracker.predict()
    tracker.update(y[0], R=[[2]])
    total = tracker.evidence_log(y[0])
    tracker.update(y[1:], h=lambda x: x @ second.T, R=R)
    assert_allclose(total + tracker.evidence_log(y[1:]), kalman.evidence_log(y), 1e-7)
    assert_allclose(tracker.P.mu, kalman.P.mu, 1e-7)
    assert_allclose(tracker.P.R, kalman.P.R, 1e-7)
    assert (tracker.S.shape(), tracker.j) == (2, 1)
    tracker.bayes(NAN)
    assert tracker.S.shape() == 1


def test_another_sensor_has_its_own_angles_and_jacobian():
    tracker = ExtendedKalmanFilter(same, same, ONE, ONE, GaussPdf([3], ONE), obs_angles=[0])
    tracker.update(-3, h=same)
    assert_allclose([tracker.innovation[0], tracker.P.mu[0]], [-6, 0], atol=1e-9)
    tracker.update(2 * np.pi + 1, h=same, obs_angles=[0], h_jacobian=lambda x: 2)
    assert_allclose([tracker.innovation[0], tracker.S.R[0, 0]], [1, 3])
