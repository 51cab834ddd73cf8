"""The halves of a particle step, other sensors, effective sizes and regularisation."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pybayes as pb
from pybayes.tests.particle_models import (
    COV,
    MEAN,
    US,
    YS,
    A,
    B,
    C,
    Q,
    R,
    assert_close,
    kalman,
    linear,
    switching,
    walk,
)

D = np.array([[2.0], [-1.0]])
BOTH = [lambda **options: linear(200, True, **options), lambda **options: switching(200, **options)]


class OwnKalman(pb.KalmanFilter):
    pass


def moments(filt):
    return filt.posterior().mean(), filt.posterior().covariance()


@pytest.mark.parametrize("threshold", [1.0, 0.5])
@pytest.mark.parametrize("make", BOTH)
def test_two_halves_make_a_step(make, threshold):
    whole, halves = make(resample_threshold=threshold), make(resample_threshold=threshold)
    for y, u in zip(YS, US, strict=True):
        whole.bayes(y, u)
        halves.predict(u)
        halves = pickle.loads(pickle.dumps(halves))
        assert_allclose(halves.evidence_log(y), whole.evidence_log(y), atol=1e-10)
        halves.update(y, u)
        assert_close(moments(halves), moments(whole), 1e-10)
        assert_allclose(halves.evidence_log(y + 1), whole.evidence_log(y + 1), atol=1e-10)
        assert_allclose(halves.effective_size, whole.effective_size)


def test_the_halves_step_a_kalman_class_of_ones_own():
    whole, halves = (
        switching(8, kind, resample_threshold=0) for kind in (pb.KalmanFilter, OwnKalman)
    )
    whole.bayes(YS[0], US[0])
    halves.predict(US[0])
    halves.update(YS[0], US[0])
    assert_close(moments(halves), moments(whole), 1e-10)


def test_any_order_of_halves_and_sensors_follows_the_kalman_filter():
    filt, exact = linear(100_000, resample_threshold=0.5), kalman()
    other = pb.MLinGaussCPdf([[0.6]], [[1.0, -1.0, 2.0]], [0.0])
    for each in filt, exact:
        each.update(YS[0])
        each.predict()
        each.predict()
        each.update(YS[1])
    filt.update(2.5, 0.5, p_yt_xt=other)
    mean, cov = moments(exact)
    row = np.array([1.0, -1.0])
    variance, error = row @ cov @ row + 0.6, 2.5 - 2 * 0.5 - row @ mean
    gain = cov @ row / variance
    assert_close(moments(filt), (mean + gain * error, cov - np.outer(gain, gain) * variance), 0.02)
    assert_allclose(filt.evidence_log(2.5), stats.norm(0, variance**0.5).logpdf(error), atol=0.02)
    assert filt.p_yt_xt.shape() == 2


@pytest.mark.parametrize("method", ["run", "smooth"])
@pytest.mark.parametrize("control", [False, True])
def test_the_sensor_takes_cond(control, method):
    moves = pb.MLinGaussCPdf(Q, np.hstack([A, B]) if control else A, np.zeros(2))
    sensor = pb.MLinGaussCPdf(R, np.hstack([C, D]), np.zeros(2))
    filt = pb.ParticleFilter(50_000, pb.GaussPdf(MEAN, COV), moves, sensor, rng=0)
    exact = pb.KalmanFilter(A, B if control else 0 * B, C, D, Q, R, pb.GaussPdf(MEAN, COV))
    ys = YS + np.outer(US, D)
    assert_close(getattr(filt, method)(ys, US), getattr(exact, method)(ys, US), 0.04)


def test_conds_of_two_sizes_need_the_halves():
    moves = pb.MLinGaussCPdf([[0.0]], [[1.0, 1.0]], [0.0])
    sensor = pb.MLinGaussCPdf([[1.0]], [[1.0, 1.0, 1.0]], [0.0])
    filt = pb.ParticleFilter(10, pb.GaussPdf([0], [[0]]), moves, sensor, rng=0)
    with pytest.raises(ValueError, match=r"call predict\(\) and update\(\)"):
        filt.bayes(1.0, 1.0)
    filt.predict(1.0)
    filt.update(6.0, [2.0, 3.0])
    assert_allclose(filt.evidence_log(6.0), stats.norm.logpdf(0))


@pytest.mark.parametrize("make", BOTH)
@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda filt: filt.predict([1.0, 2.0]), "cond|shape"),
        (lambda filt: filt.predict(np.nan), "cond"),
        (lambda filt: filt.predict(), "cond"),
        (lambda filt: filt.update([1.0, 2.0, 3.0], 0.0), "shape"),
        (lambda filt: filt.update([np.inf, 0.0], 0.0), "yt"),
        (lambda filt: filt.update([1e200, 0.0], 0.0), "collapsed"),
        (lambda filt: setattr(filt, "regularize", -1), "regularize"),
    ],
)
def test_bad_input_to_a_half_changes_nothing(make, call, text):
    filt, twin = make(), make()
    for each in filt, twin:
        each.bayes(YS[0], 0.5)
    with pytest.raises(ValueError, match=text):
        call(filt)
    assert filt.evidence_log(YS[0]) == twin.evidence_log(YS[0])
    assert_array_equal(filt.run(YS, US).means, twin.run(YS, US).means)


def test_an_unfit_sensor_is_refused_and_not_kept():
    filt = linear(10)
    sensor = filt.p_yt_xt
    with pytest.raises(ValueError, match="p_yt_xt must have cond_shape 2"):
        filt.update(1.0, p_yt_xt=walk())
    assert filt.p_yt_xt is sensor


@pytest.mark.parametrize("threshold", [1.0, 0.5, 0.0])
def test_the_effective_size_is_that_before_resampling(threshold):
    prior = pb.GaussPdf([0], [[1]])
    filt = pb.ParticleFilter(1000, prior, walk(), walk(1e-4), resample_threshold=threshold, rng=0)
    twin, smoothed = copy.deepcopy(filt), copy.deepcopy(filt).smooth([8.0, np.nan])
    out = filt.run([8.0, np.nan])
    _means, _covs, _log_likelihoods = out
    assert_allclose(out.effective_sizes, [1, 1000 if threshold else 1], rtol=1e-6)
    assert_allclose(smoothed.effective_sizes, out.effective_sizes)
    twin.bayes(8.0)
    assert_allclose(twin.effective_size, 1, rtol=1e-6)


def test_the_effective_size_has_its_closed_form():
    """For x ~ N(0, 1) and w = exp(-x^2 / 2), E[w]^2 / E[w^2] is sqrt(3) / 2."""
    filt = pb.ParticleFilter(50_000, pb.GaussPdf([0], [[0]]), walk(), walk(), rng=0)
    assert_allclose(filt.run([0.0]).effective_sizes, 50_000 * 3**0.5 / 2, rtol=0.01)


def static_mean(kind, **options):
    """Each is told of a mean with prior N(0, 100) through unit noise."""
    if kind == "plain":
        return pb.ParticleFilter(500, pb.GaussPdf([0], [[100]]), walk(0), walk(), **options)
    return pb.MarginalizedParticleFilter(
        500,
        pb.GaussPdf([0, 0], np.diag([0, 100])),
        walk(0),
        {"A": [[0]], "C": [[1]], "Q": [[0.5]], "R": [[0.5]]},
        kalman_params=lambda b: {"B": b},
        **options,
    )


@pytest.mark.parametrize(("kind", "threshold"), [("plain", 1), ("plain", 0.5), ("marginal", 0.5)])
def test_regularizing_keeps_a_static_mean_alive(kind, threshold):
    ys = 3 + np.random.default_rng(1).normal(size=2000)
    variance = 1 / (1 / 100 + len(ys))
    filt = static_mean(kind, resample_threshold=threshold, regularize=True, rng=2)
    out = filt.run(ys, np.ones(len(ys)))
    assert abs(out.means[-1, -1] - variance * ys.sum()) < variance**0.5
    assert_allclose(out.covs[-1, -1, -1] ** 0.5, variance**0.5, rtol=0.25)
    assert len(np.unique(filt.posterior().particles)) == 500


def test_the_kernel_keeps_the_moments_and_what_is_known():
    prior = pb.GaussPdf([0, 0, 7, 0], [[1, 0.5, 0, 2], [0.5, 2, 0, 1], [0] * 4, [2, 1, 0, 4]])
    still = pb.MLinGaussCPdf(np.zeros((4, 4)), np.eye(4), np.zeros(4))
    sensor = pb.MLinGaussCPdf([[1]], [[1, 1, 0, 0]], [0])
    filt = pb.ParticleFilter(300, prior, still, sensor, regularize=0.5, rng=0)
    out = filt.run([1.0])
    assert_close(moments(filt), (out.means[0], out.covs[0]), 1e-7)
    particles = filt.posterior().particles
    assert_array_equal(particles[:, 2], 7)
    assert_allclose(particles[:, 3], 2 * particles[:, 0], atol=1e-6)
    with pytest.raises(NotImplementedError, match="regularize"):
        filt.smooth([1.0])


def test_a_kernel_without_width_is_told():
    filt = pb.ParticleFilter(
        100, pb.GaussPdf([0], [[1e8]]), walk(0), walk(), regularize=True, rng=0
    )
    with pytest.warns(pb.PyBayesWarning, match="too few particles .* narrower prior"):
        filt.bayes(0.0)


def test_a_blurred_variance_stays_positive_or_is_explained():
    variance, ys = pb.UniPdf([0.001], [5]), np.random.default_rng(0).normal(size=30)
    start, fixed = pb.ProdPdf([pb.GaussPdf([0], [[1]]), variance]), {"A": [[0]], "C": [[1]]}
    filt = pb.MarginalizedParticleFilter(500, start, pb.GammaCPdf(0.01), fixed, regularize=1, rng=0)
    assert 0.2 < filt.run(ys).means[-1, 1] < 0.8  # y has variance 2 b
    sensor = pb.GaussCPdf(1, 1, np.zeros_like, lambda b: b, vectorized=True)
    filt = pb.ParticleFilter(500, variance, walk(0), sensor, regularize=True, rng=0)
    with pytest.raises(ValueError, match=r"semi-definite.*regularize may have moved"):
        filt.run(ys)
