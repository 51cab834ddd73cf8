"""Series and a user's component for the tests of fitting, and a dense oracle."""

import numpy as np

import pybayes
from pybayes import sts


def walk(steps, seed=0, level=0.7, noise=1.0):
    rng = np.random.default_rng(seed)
    return 10 + np.cumsum(level * rng.normal(size=steps)) + noise * rng.normal(size=steps)


def fixed_level(level=0.7, noise=1.0):
    return sts.Sum([sts.LocalLevel(level_scale=level)], observation_noise_scale=noise)


def dense_posterior(y, prior_cov, flat, target_cov, cross_cov, target_flat):
    """Kriging: a target given y = flat @ c + N(0, prior_cov), with a flat prior on c."""
    seen = ~np.isnan(y)
    inverse = np.linalg.inv(prior_cov[np.ix_(seen, seen)])
    X, K = flat[seen], cross_cov[:, seen]
    spread = np.linalg.inv(X.T @ inverse @ X)
    c = spread @ X.T @ inverse @ y[seen]
    left = target_flat - K @ inverse @ X
    mean = target_flat @ c + K @ inverse @ (y[seen] - X @ c)
    return mean, target_cov - K @ inverse @ K.T + left @ spread @ left.T


class MeanReverting(sts.StructuralTimeSeries):
    """AR(1), as a user would write it."""

    def __init__(self, scale=None, name=None):
        parameters = [sts.Parameter("scale", value=scale), sts.Parameter("memory", "fraction")]
        super().__init__(parameters, name)

    def make_state_space_model(self, num_timesteps, param_vals):
        noise = [0.0], [[param_vals["scale"] ** 2]]
        return pybayes.LinearGaussianStateSpaceModel(
            num_timesteps, [[param_vals["memory"]]], noise, [[1]], ([0], [[0]]), "stationary"
        )
