"""State space models as dense Gaussians, with diffuse states by generalised least squares."""

import numpy as np

import pybayes
from pybayes import PerStep
from pybayes.tests import oracle


def random_model(rng, n, j, steps, varying=False, prior=None, **options):
    """Dense and correlated, with non-zero noise means. Parts reach five steps past the end."""
    drawn = oracle.random_model(rng, n, j, steps + 5, varying)
    A, b, Q, C, d, R = (PerStep(part) if varying else part[0] for part in drawn[:6])
    prior = (drawn.mean, drawn.cov) if prior is None else prior
    return pybayes.LinearGaussianStateSpaceModel(steps, A, (b, Q), C, (d, R), prior, **options)


class Dense:
    """All states and observations of an unbatched model, as one Gaussian.

    `diffuse` lists the states with a flat prior, and `prior` gives the moments of the others.
    """

    def __init__(self, model, diffuse=(), prior=None):
        self.steps, self.j = model.event_shape
        self.n = n = model.latent_size
        if prior is None:
            prior = (np.zeros(n), np.zeros((n, n))) if len(diffuse) else model.initial_state_prior

        def series(part):
            return [part[t] if isinstance(part, PerStep) else part for t in range(self.steps)]

        A, b, Q = map(series, (model.transition_matrix, *model.transition_noise))
        C, d, R = map(series, (model.observation_matrix, *model.observation_noise))
        # The filters' oracle starts with a transition, so it gets one that does nothing.
        A, b, Q = [np.eye(n), *A[:-1]], [np.zeros(n), *b[:-1]], [np.zeros((n, n)), *Q[:-1]]
        joint = oracle.joint(oracle.Model(*map(np.array, (A, b, Q, C, d, R)), *prior))
        self.x_mean, self.x_cov, self.y_mean, self.y_cov, self.cross = joint
        responses = [np.eye(n)[:, list(diffuse)]]
        for matrix in A[1:]:
            responses.append(matrix @ responses[-1])
        self.x_design = np.vstack(responses)
        self.y_design = np.vstack([c @ response for c, response in zip(C, responses, strict=True)])

    def _condition(self, ys, mean, cov, cross, design):
        y = np.ravel(ys)
        seen = np.flatnonzero(~np.isnan(y))
        root = np.linalg.cholesky(self.y_cov[np.ix_(seen, seen)])
        v, U, X = (
            np.linalg.solve(root, rows)
            for rows in (y[seen] - self.y_mean[seen], cross.T[seen], self.y_design[seen])
        )
        values = np.linalg.svd(X, compute_uv=False) if X.size else np.ones(0)
        inverse = np.linalg.pinv(X, 1e-10)
        residual, spread = v - X @ inverse @ v, (design - U.T @ X) @ inverse
        log_dets = np.log(root.diagonal()).sum() + np.log(values[values > 1e-10]).sum()
        total = -0.5 * (residual @ residual + len(seen) * np.log(2 * np.pi)) - log_dets
        return mean + U.T @ v + spread @ v, cov - U.T @ U + spread @ spread.T, total

    def _by_step(self, mean, cov, size):
        blocks = cov.reshape(self.steps, size, self.steps, size)
        return mean.reshape(self.steps, size), np.einsum("titj->tij", blocks)

    def joint_states(self, ys):
        """The mean and covariance of all states together, given the first steps `ys`."""
        return self._condition(ys, self.x_mean, self.x_cov, self.cross, self.x_design)[:2]

    def states(self, ys):
        return self._by_step(*self.joint_states(ys), self.n)

    def observations(self, ys):
        moments = self._condition(ys, self.y_mean, self.y_cov, self.y_cov, self.y_design)
        return self._by_step(*moments[:2], self.j)

    def log_prob(self, ys):
        return self._condition(ys, self.x_mean, self.x_cov, self.cross, self.x_design)[2]


def assert_close(actual, expected, tolerance=1e-9):
    """Compare arrays, or tuples of them, in shape and value."""
    if isinstance(actual, tuple):
        for one, other in zip(actual, expected, strict=True):
            assert_close(one, other, tolerance)
    else:
        assert np.shape(actual) == np.shape(expected)
        np.testing.assert_allclose(actual, expected, tolerance, tolerance)


def unit_model(steps, **overrides):
    noise = [0], [[1]]
    model = pybayes.LinearGaussianStateSpaceModel(steps, [[1]], noise, [[1]], noise, noise)
    return model.copy(**overrides)
