"""One state and one output, which have a kernel of their own, against exact fractions."""

import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pybayes


def rational(a, c, q, r, mean, variance, ys):
    """Filtered and smoothed (mean, variance) of each step, and the steps' log-likelihoods."""
    a, c, q, r, m, P = map(Fraction, (a, c, q, r, mean, variance))
    filtered, scores = [], []
    for y in ys:
        m, P, score = a * m, a * a * P + q, 0.0
        if not math.isnan(y):
            v, f = Fraction(y) - c * m, c * c * P + r
            m, P = m + P * c * v / f, P * r / f
            score = -0.5 * (math.log(2 * math.pi * f) + v * v / f)
        filtered.append((m, P))
        scores.append(score)
    smoothed = [filtered[-1]]
    for m, P in filtered[-2::-1]:
        predicted = a * a * P + q
        gain = a * P / predicted if predicted else 0
        later_m, later_P = smoothed[-1]
        smoothed.append((m + gain * (later_m - a * m), P + gain * gain * (later_P - predicted)))
    return np.array(filtered, float), np.array(smoothed[::-1], float), scores


def check(a, c, q, r, variance, steps, scale=1.0):
    rng = np.random.default_rng(steps)
    ys = np.where(rng.random(steps) < 0.2, np.nan, scale * rng.integers(-9, 9, steps))
    *expected, scores = rational(a, c, q, r, scale, variance, ys)
    for method, moments in zip(("run", "smooth"), expected, strict=True):
        prior = pybayes.GaussPdf([scale], [[variance]])
        kalman = pybayes.KalmanFilter([[a]], None, [[c]], None, [[q]], [[r]], prior)
        out = getattr(kalman, method)(ys)
        assert_allclose(out.means[:, 0], moments[:, 0], rtol=1e-10, atol=1e-12 * scale)
        assert_allclose(out.covs[:, 0, 0], moments[:, 1], rtol=1e-10, atol=1e-300)
        assert_allclose(out.log_likelihoods, scores, rtol=1e-10)


@pytest.mark.parametrize("steps", [*range(1, 19), 67])
def test_every_length(steps):
    check(-0.75, 1.5, 0.5, 2.0, 3.0, steps)


@pytest.mark.parametrize(
    ("a", "c", "q", "r", "variance"),
    [
        (0, 1, 1, 1, 1),
        (1, 0, 1, 1, 1),
        (1, 1, 0, 1, 0),
        (1, 1, 1, 0, 1),
        (1, 1, 0, 2**-20, 2**53),
        (2, 1, 0, 1, 1),
        (2**-600, 1, 1, 1, 1),
        (1, 2**-600, 1, 1, 1),
    ],
)
def test_zeros_and_extremes(a, c, q, r, variance):
    check(a, c, q, r, variance, 12)


@pytest.mark.parametrize("scale", [2.0**-330, 2.0**330])
def test_units_whose_fourth_power_is_out_of_range(scale):
    check(0.5, 1, scale**2, scale**2, scale**2, 12, scale)


def test_early_steps_are_smoothed_though_later_variances_underflow():
    check(2**-10, 1, 0, 1, 2**30, 70)
