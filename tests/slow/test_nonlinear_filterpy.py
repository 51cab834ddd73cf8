"""The extended, unscented and multiple-model filters beside filterpy, on the radar model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pybayes
from pybayes.tests import radar

filterpy = pytest.importorskip("filterpy.kalman")

TURN = radar.turn(0.05)
SWITCH, START = np.array([[0.95, 0.05], [0.2, 0.8]]), np.array([0.7, 0.3])


def track(transitions, gaps=()):
    ys = radar.simulate(np.random.default_rng(0), transitions)[1]
    assert np.ptp(ys[:, 1]) > 6  # the bearing jumps
    ys[list(gaps)] = np.nan
    return ys


def residual(first, second):
    difference = first - second
    difference[..., 1] = (difference[..., 1] + np.pi) % (2 * np.pi) - np.pi
    return difference


def started(peer):
    peer.x, peer.P, peer.Q, peer.R = radar.MEAN.copy(), radar.COV.copy(), radar.Q, radar.R
    return peer


class Extended(filterpy.ExtendedKalmanFilter):
    def __init__(self, transition):
        super().__init__(4, 2)
        started(self).F = transition

    def update(self, y):
        super().update(y, radar.h_jacobian, radar.h, residual=residual)


def assert_same_state(ours, peer):
    assert_allclose(ours.P.mu, peer.x, 1e-9, 1e-9)
    assert_allclose(ours.P.R, peer.P, 1e-8, 1e-9)


def assert_same_innovation(ours, peer, y):
    assert_allclose(ours.innovation, peer.y, 1e-8, 1e-9)
    assert_allclose(ours.S.R, peer.S, 1e-8)
    assert_allclose(ours.nis, peer.mahalanobis**2, 1e-7)
    assert_allclose(ours.evidence_log(y), peer.log_likelihood, 1e-8, 1e-8)


def test_extended():
    ours, peer = radar.extended(), Extended(radar.A)
    for y in track([radar.A] * 60, gaps=[3, 4, 30]):
        ours.bayes(y)
        peer.predict()
        if not np.isnan(y[0]):
            peer.update(y)
            assert_same_innovation(ours, peer, y)
        assert_same_state(ours, peer)


def dragged(x, dt=None):
    """Motion with quadratic drag, so that the transition is nonlinear too."""
    return radar.A @ x - np.append([0, 0], 1e-3 * np.hypot(*x[2:]) * x[2:])


@pytest.mark.parametrize(("alpha", "beta", "kappa"), [(1, 2, 0), (0.1, 2, -1), (1, 0, 1)])
def test_unscented_and_its_smoother(alpha, beta, kappa):
    def make():
        options = {"obs_angles": [1], "alpha": alpha, "beta": beta, "kappa": kappa}
        return pybayes.UnscentedKalmanFilter(
            dragged, radar.h, radar.Q, radar.R, radar.prior(), **options
        )

    def mean(values, weights):
        return values[0] + weights @ residual(values, values[0])

    points = filterpy.MerweScaledSigmaPoints(4, alpha, beta, kappa)
    peer = filterpy.UnscentedKalmanFilter(
        4, 2, 1, radar.h, dragged, points, z_mean_fn=mean, residual_z=residual
    )
    ours, ys, moments = make(), track([radar.A] * 60, gaps=[3, 4, 30]), []
    started(peer)
    for y in ys:
        ours.bayes(y)
        peer.predict()
        if not np.isnan(y[0]):
            peer.update(y)
            assert_same_innovation(ours, peer, y)
        assert_same_state(ours, peer)
        moments.append((peer.x.copy(), peer.P.copy()))

    means, covs, _ = peer.rts_smoother(*map(np.array, zip(*moments, strict=True)))
    smoothed = make().smooth(ys)
    assert_allclose(smoothed.means, means, 1e-8, 1e-8)
    assert_allclose(smoothed.covs, covs, 1e-7, 1e-8)


def test_interacting_multiple_models():
    ours = pybayes.IMMFilter([radar.extended(), radar.extended(TURN)], SWITCH, START)
    peer = filterpy.IMMEstimator([Extended(radar.A), Extended(TURN)], START, SWITCH)
    for y in track([radar.A] * 25 + [TURN] * 20 + [radar.A] * 15):
        ours.bayes(y)
        peer.predict(0)
        peer.update(y)
        assert_same_state(ours, peer)
        assert_allclose(ours.mode_probs, peer.mu, 1e-8)
