"""New origins, units and bearings change the nonlinear filters' answers as the algebra says."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pybayes import ExtendedKalmanFilter, GaussPdf, IMMFilter, UnscentedKalmanFilter

STEPS = 12
MEAN, COV = np.array([30.0, -20, 3]), np.array([[1, 0.3, 0.01], [0.3, 2, 0], [0.01, 0, 0.02]])
Q, R = np.diag([0.02, 0.03, 1e-3]), np.array([[0.1, 0, 0.002], [0, 1e-3, 0], [0.002, 0, 0.01]])


def f(x, turn):
    """A robot's position and heading, after a step forward and a turn."""
    return x + np.array([np.cos(x[2]), np.sin(x[2]), turn])


def h(x):
    """The range and bearing of the robot, and its compass."""
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0]), x[2]])


def wrap(x):
    return (x + np.pi) % (2 * np.pi) - np.pi


def estimate(case, ys, origin, unit, y_origin, y_unit):
    """Filter the model in the coordinates ``origin + unit * x``, and likewise for y."""

    def mode(cls, turn):
        return cls(
            lambda z: origin + unit * f((z - origin) / unit, turn),
            lambda z: y_origin + y_unit * h((z - origin) / unit),
            Q * np.outer(unit, unit), R * np.outer(y_unit, y_unit),
            GaussPdf(origin + unit * MEAN, COV * np.outer(unit, unit)),
            state_angles=[2], obs_angles=[1, 2],
        )  # fmt: skip

    moved = y_origin + y_unit * ys
    moved[:, 1:] = wrap(moved[:, 1:])
    if case == "multiple":
        modes = [mode(ExtendedKalmanFilter, 0), mode(UnscentedKalmanFilter, 0.1)]
        return IMMFilter(modes, [[0.9, 0.1], [0.2, 0.8]], [0.5, 0.5]).run(moved)
    return mode(ExtendedKalmanFilter if case == "extended" else UnscentedKalmanFilter, 0.05).smooth(
        moved
    )


@pytest.mark.parametrize("case", ["extended", "unscented", "multiple"])
@pytest.mark.parametrize("change", ["shift", "scale", "rotate", "all"])
@pytest.mark.parametrize("seed", range(4))
def test_other_coordinates(case, change, seed):
    rng, x, ys = np.random.default_rng(seed), MEAN, np.empty((STEPS, 3))
    for y in ys:
        x = f(x, 0.05) + rng.multivariate_normal(np.zeros(3), Q)
        y[:] = h(x) + rng.multivariate_normal(np.zeros(3), R)
    ys[rng.random(ys.shape) < 0.15] = np.nan

    origin, unit, y_origin, y_unit = np.zeros(3), np.ones(3), np.zeros(3), np.ones(3)
    expected = estimate(case, ys, origin, unit, y_origin, y_unit)
    if change in ("scale", "all"):
        unit[:2], y_unit[0] = 10 ** rng.uniform(-8, 8, 2), 10 ** rng.uniform(-8, 8)
    if change in ("shift", "all"):
        origin[:2], y_origin[0] = unit[:2] * rng.normal(0, 1e5, 2), y_unit[0] * rng.normal(0, 1e5)
    if change in ("rotate", "all"):
        # The first of these brings the bearings, like the headings of the original, across pi.
        origin[2], y_origin[1:] = rng.uniform(-7, 7), [np.pi + 0.7, rng.uniform(-7, 7)]
    out = estimate(case, ys, origin, unit, y_origin, y_unit)

    errors = (out.means - origin) / unit - expected.means
    errors[:, 2] = wrap(errors[:, 2])
    assert np.abs(out.means[:, 2]).max() <= np.pi
    deviations = np.sqrt(np.einsum("tii->ti", expected.covs))
    spreads = deviations[:, :, None] * deviations[:, None]
    assert_allclose(errors / deviations, 0, atol=1e-5)
    assert_allclose((out.covs / np.outer(unit, unit) - expected.covs) / spreads, 0, atol=1e-5)
    jacobians = np.isfinite(ys) @ np.log(y_unit)
    assert_allclose(out.log_likelihoods + jacobians, expected.log_likelihoods, atol=1e-5)
