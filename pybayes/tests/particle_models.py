"""Small models with exact answers, for the tests of both particle filters."""

import itertools

import numpy as np
from scipy import special, stats

import pybayes as pb

SCHEMES = ["systematic", "stratified", "residual", "multinomial"]

A = np.array([[0.8, 0.3], [-0.2, 0.7]])
B = np.array([[1.0], [-0.5]])
C = np.array([[1.0, 0.4], [-0.3, 0.9]])
Q = np.array([[0.5, 0.2], [0.2, 0.4]])
R = np.array([[0.9, -0.2], [-0.2, 0.7]])
MEAN, COV = np.array([0.5, -1.0]), np.array([[1.0, 0.3], [0.3, 0.8]])
YS = np.array([[0.4, -1.2], [1.1, 0.3], [np.nan, np.nan], [0.2, np.nan], [-0.8, 0.5], [0.3, 0.9]])
US = np.array([0.5, -1.0, 0.3, 0.0, -0.7, 0.4])


def kalman(control=False):
    return pb.KalmanFilter(A, B if control else None, C, None, Q, R, pb.GaussPdf(MEAN, COV))


def linear(n, control=False, **options):
    moves = pb.MLinGaussCPdf(Q, np.hstack([A, B]) if control else A, np.zeros(2))
    sensor = pb.MLinGaussCPdf(R, C, np.zeros(2))
    return pb.ParticleFilter(n, pb.GaussPdf(MEAN, COV), moves, sensor, **{"rng": 1, **options})


def walk(variance=1.0):
    return pb.MLinGaussCPdf([[variance]], [[1.0]], [0.0])


def assert_close(got, want, tolerance):
    for mine, exact in zip(got, want, strict=True):
        np.testing.assert_allclose(mine, exact, rtol=0, atol=tolerance)


def assert_identical(got, want):
    for mine, other in zip(got, want, strict=True):
        np.testing.assert_array_equal(mine, other)


class Switch(pb.CPdf):
    """A Markov chain on 0 and 1."""

    TO_ONE = np.array([0.25, 0.7])

    def __init__(self):
        self._set_rvs(1, None, 1, None)

    def sample_many(self, conds, rng=None):
        return rng.random(conds.shape) < self.TO_ONE[conds.astype(int)]

    def eval_log_many(self, xs, conds=None):
        to_one = self.TO_ONE[conds.astype(int)]
        return np.log(np.where(xs == 1, to_one, 1 - to_one))[:, 0]


MODES = {
    "A": np.array([A, [[0.3, -0.6], [0.5, 0.9]]]),
    "B": np.array([B, -0.5 * B]),
    "C": np.array([C, [[0.6, -0.2], [0.5, 1.3]]]),
    "D": np.array([[[0.0], [0.3]], [[0.8], [-0.4]]]),
    "Q": np.array([Q, [[1.5, -0.3], [-0.3, 0.2]]]),
    "R": np.array([R, 0.3 * np.eye(2)]),
}


class Modes:
    def __init__(self, modes=MODES):
        self.modes = modes

    def __call__(self, particles):
        return {name: stack[particles[:, 0].astype(int)] for name, stack in self.modes.items()}


def switching(n, kalman_class=pb.KalmanFilter, modes=MODES, mean=MEAN, **options):
    """The chain starts in mode 0, and the linear state at N(mean, I)."""
    prior = pb.GaussPdf([*mean, 0], np.zeros((3, 3)))
    options = {"kalman_params": Modes(modes), "rng": 2, **options}
    return pb.MarginalizedParticleFilter(n, prior, Switch(), {}, kalman_class, **options)


def _given_path(path, ys, us, modes):
    """The log-likelihood and the moments of each a, from the dense joint Gaussian."""
    steps = len(path)
    mean, loading = MEAN, np.eye(2, 2 * steps + 2)
    means, loadings, predicted, noise = [], [], [], np.eye(2 * steps + 2)
    sensors, errors = np.zeros((2, 2 * steps, 2 * steps))
    for t, mode in enumerate(path):
        a, b, c, d, q, r = (modes[name][mode] for name in "ABCDQR")
        here, fresh = slice(2 * t, 2 * t + 2), slice(2 * t + 2, 2 * t + 4)
        mean, loading = a @ mean + b[:, 0] * us[t], a @ loading
        loading[:, fresh], noise[fresh, fresh] = np.eye(2), q
        sensors[here, here], errors[here, here] = c, r
        means.append(mean)
        loadings.append(loading)
        predicted.append(c @ mean + d[:, 0] * us[t])
    seen = ~np.isnan(ys.ravel())
    joint = np.vstack(loadings) @ noise @ np.vstack(loadings).T
    cross = joint @ sensors[seen].T
    spread = sensors[seen] @ cross + errors[np.ix_(seen, seen)]
    error = (ys - predicted).ravel()[seen]
    gain = np.linalg.solve(spread, cross.T).T
    covs = (joint - gain @ cross.T).reshape(steps, 2, steps, 2)[range(steps), :, range(steps)]
    score = stats.multivariate_normal.logpdf(error, cov=spread)
    return score, means + (gain @ error).reshape(steps, 2), covs


def enumerated(ys, us, modes=MODES):
    """Smoothed means and covariances of [a, b], and the log-likelihood, over every path of b."""
    scores, means, covs = [], [], []
    for path in itertools.product([0, 1], repeat=len(ys)):
        score, mean, cov = _given_path(path, ys, us, modes)
        chain = np.array([0.0, *path])[:, None]
        scores.append(score + Switch().eval_log_many(chain[1:], chain[:-1]).sum())
        means.append(np.column_stack([mean, path]))
        covs.append(np.pad(cov, [(0, 0), (0, 1), (0, 1)]))
    weights = special.softmax(scores)
    mean = np.einsum("p,pti->ti", weights, means)
    offsets = np.array(means) - mean
    cov = np.einsum("p,ptij->tij", weights, covs + offsets[..., None] * offsets[..., None, :])
    return mean, cov, special.logsumexp(scores)
