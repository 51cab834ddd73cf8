"""A target in the plane, (x, y, vx, vy), seen in range and bearing from the origin."""

import numpy as np

import pybayes

A = np.eye(4) + np.eye(4, k=2)
Q = 0.05 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
R = np.array([[4, 0.004], [0.004, 1e-4]])
# It passes behind the radar, where the bearing jumps from pi to -pi.
MEAN, COV = np.array([-600.0, 120, 2, -6]), np.diag([100.0, 100, 1, 1])


def turn(rate):
    """The transition of a turn at `rate` radians a step."""
    sine, cosine = np.sin(rate), np.cos(rate)
    rotation = np.array([[cosine, -sine], [sine, cosine]])
    travel = np.array([[sine, cosine - 1], [1 - cosine, sine]]) / rate
    return np.block([[np.eye(2), travel], [np.zeros((2, 2)), rotation]])


def h(x):
    """For one state, or for rows of them."""
    return np.stack([np.hypot(x[..., 0], x[..., 1]), np.arctan2(x[..., 1], x[..., 0])], axis=-1)


def h_jacobian(x):
    distance = np.hypot(x[0], x[1])
    return np.array([[x[0], x[1], 0, 0], [-x[1] / distance, x[0] / distance, 0, 0]]) / distance


def prior():
    return pybayes.GaussPdf(MEAN, COV)


def extended(transition=A):
    jacobians = {"f_jacobian": lambda x: transition, "h_jacobian": h_jacobian}
    return pybayes.ExtendedKalmanFilter(
        transition.dot, h, Q, R, prior(), obs_angles=[1], **jacobians
    )


def unscented(transition=A, **scaling):
    options = {"obs_angles": [1], "vectorized": True, **scaling}
    return pybayes.UnscentedKalmanFilter(lambda x: x @ transition.T, h, Q, R, prior(), **options)


def simulate(rng, transitions):
    """States and observations, one for each transition."""
    x, states = rng.multivariate_normal(MEAN, COV), []
    noises = rng.multivariate_normal(np.zeros(4), Q, len(transitions))
    for transition, noise in zip(transitions, noises, strict=True):
        x = transition @ x + noise
        states.append(x)
    ys = h(np.array(states)) + rng.multivariate_normal(np.zeros(2), R, len(states))
    ys[:, 1] = (ys[:, 1] + np.pi) % (2 * np.pi) - np.pi
    return np.array(states), ys
