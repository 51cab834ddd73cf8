"""Tests of the Cython example. `test_wheel.py` runs them where it has installed the example."""

import pickle
import sys

import fast_models
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import LowLevelCallable
from scipy.stats import norm

import pybayes as pb


def python_calls(function, *arguments):
    events = []
    sys.setprofile(lambda frame, event, argument: events.append(event))
    try:
        function(*arguments)
    finally:
        sys.setprofile(None)
    return events.count("call") + events.count("c_call")


def unit_filter():
    return pb.KalmanFilter([[1]], None, [[1]], None, [[1]], [[1]], pb.GaussPdf([0], [[0]]))


def volatility_filter(count, rho, sigma):
    prior = pb.GaussPdf([0], [[sigma**2 / (1 - rho**2)]])
    motion = pb.MLinGaussCPdf([[sigma**2]], [[rho]], [0])
    return pb.ParticleFilter(count, prior, motion, fast_models.Returns(), rng=0)


def swing(x):
    for _ in range(10):
        x[1] -= 0.01 * (9.81 * np.sin(x[0]) + 0.1 * x[1])
        x[0] += 0.01 * x[1]
    return x


@pytest.mark.parametrize("cls", [pb.ExtendedKalmanFilter, pb.UnscentedKalmanFilter])
def test_the_pendulum_gives_pythons_answers_without_python(cls):
    def make(f, h):
        return cls(f, h, 0.01 * np.eye(2), 0.01 * np.eye(2), pb.GaussPdf([1, 0], 0.1 * np.eye(2)))

    angles = np.cos(0.3 * np.arange(200))
    ys = np.column_stack([np.sin(angles), -np.cos(angles)])
    compiled = make(*[LowLevelCallable.from_cython(fast_models, x) for x in ("swing", "bob")])
    expected = make(swing, lambda x: [np.sin(x[0]), -np.cos(x[0])]).smooth(ys)
    assert_allclose(pickle.loads(pickle.dumps(compiled)).smooth(ys).means, expected.means, 0, 1e-8)
    counts = [python_calls(compiled.run, ys[:n]) for n in (10, 200)]
    assert counts[1] <= counts[0]


@pytest.mark.parametrize(
    ("ys", "expected", "mean"),
    [([1, 2, 3], -5.231598, 31 / 13), ([1, np.nan, 3], -3.953689, 16 / 7)],
)
def test_the_typed_loop_filters(ys, expected, mean):
    kalman = unit_filter()
    assert_allclose(fast_models.log_likelihood(kalman, np.c_[ys] * 1.0), expected, atol=1e-6)
    assert_allclose(kalman.posterior().mean(), [mean])


def test_the_typed_loop_calls_no_python():
    ys = np.random.default_rng(0).normal(size=(1000, 1))
    ys[::7] = np.nan
    counts = [python_calls(fast_models.log_likelihood, unit_filter(), ys[:n]) for n in (10, 1000)]
    assert counts[1] <= counts[0]


def test_the_typed_loop_raises():
    with pytest.raises(ValueError, match="yt"):
        fast_models.log_likelihood(unit_filter(), np.array([[1], [np.inf]]))


def test_the_density_is_normal():
    pdf, states = pickle.loads(pickle.dumps(fast_models.Returns())), np.array([-1, 0.5, 2])
    assert_allclose(pdf.eval_log_many(0.7, states), norm.logpdf(0.7, scale=np.exp(states / 2)))
    assert_allclose(pdf.samples(4000, [2], rng=0).std(), np.e, rtol=0.05)


def test_the_particle_filter_matches_quadrature():
    rho, sigma, ys = 0.9, 0.5, [0.3, -2.5, 1.8, 0.1]
    grid, spacing = np.linspace(-8, 8, 801, retstep=True)
    moves = spacing * norm.pdf(grid[:, None], rho * grid, sigma)
    masses, means, scores = spacing * norm.pdf(grid, scale=sigma / np.sqrt(1 - rho**2)), [], []
    for y in ys:
        masses = (moves @ masses) * norm.pdf(y, scale=np.exp(grid / 2))
        scores.append(np.log(masses.sum()))
        masses /= masses.sum()
        means.append(masses @ grid)

    out = volatility_filter(40_000, rho, sigma).run(ys)
    assert_allclose(out.means[:, 0], means, atol=0.03)
    assert_allclose(out.log_likelihoods, scores, atol=0.03)


def test_no_python_runs_for_a_particle():
    def calls(count):
        return python_calls(volatility_filter(count, 0.9, 0.5).bayes, [1])

    calls(1)  # fills caches
    assert calls(1000) <= calls(10)
