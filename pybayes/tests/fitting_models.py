"""Series and a user's component for the tests of fitting, and a dense oracle."""

import numpy as np

import pybayes
from pybayes import sts

# Box and Jenkins's series G: thousands of airline passengers a month, 1949 to 1960.
_SERIES_G = """
    112 118 132 129 121 135 148 148 136 119 104 118 115 126 141 135 125 149 170 170 158 133 114
    140 145 150 178 163 172 178 199 199 184 162 146 166 171 180 193 181 183 218 230 242 209 191
    172 194 196 196 236 235 229 243 264 272 237 211 180 201 204 188 235 227 234 264 302 293 259
    229 203 229 242 233 267 269 270 315 364 347 312 274 237 278 284 277 317 313 318 374 413 405
    355 306 271 306 315 301 356 348 355 422 465 467 404 347 305 336 340 318 362 348 363 435 491
    505 404 359 310 337 360 342 406 396 420 472 548 559 463 407 362 405 417 391 419 461 472 535
    622 606 508 461 390 432
"""
AIR_PASSENGERS = np.array(_SERIES_G.split(), float)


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
