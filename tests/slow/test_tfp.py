"""State space models beside TensorFlow Probability on JAX: the same values and shapes."""

import warnings

import numpy as np
import pytest

import pybayes
from pybayes import sts
from pybayes.tests.oracle import random_covariance

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    tfp = pytest.importorskip("tensorflow_probability.substrates.jax")
    tfd, tfp_sts = tfp.distributions, tfp.sts

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")

STEPS = 9
RNG = np.random.default_rng(0)
SCALES, NOISES, NOISE = np.array([0.3, 0.7, 1.1]), np.array([[0.5], [0.9]]), np.array(0.4)
DESIGN = RNG.normal(size=(STEPS + 2, 2))

# Each family's number of states, and its arguments after num_timesteps and before the prior.
FAMILIES = {
    "LocalLevel": (1, [SCALES], {}),
    "LocalLinearTrend": (2, [SCALES, NOISE], {}),
    "SemiLocalLinearTrend": (2, [NOISE, -SCALES, SCALES, NOISES], {}),
    "Seasonal": (3, [3, SCALES], {"num_steps_per_season": [[2, 1, 1], [1, 1, 2]]}),
    "ConstrainedSeasonal": (3, [4, SCALES], {"num_steps_per_season": 2}),
    "SmoothSeasonal": (4, [np.array(7.5), np.array([1.0, 2.5]), SCALES], {}),
    "Autoregressive": (2, [RNG.normal(size=(3, 2)) / 2, NOISE], {}),
    "AutoregressiveMovingAverage": (
        3,
        [np.array([0.5]), RNG.normal(size=(3, 2)) / 3, SCALES],
        {"level_drift": NOISES},
    ),
    "DynamicLinearRegression": (2, [DESIGN, SCALES], {}),
}


def their_gaussian(mean, cov):
    return tfd.MultivariateNormalTriL(mean, np.linalg.cholesky(cov))


def moments(size):
    rng = np.random.default_rng(size)
    return rng.normal(size=size), random_covariance(rng, size)


def component(library, family, **options):
    size, arguments, keywords = FAMILIES[family]
    prior = moments(size) if library is sts else their_gaussian(*moments(size))
    make = getattr(library, f"{family}StateSpaceModel")
    return make(STEPS, *arguments, prior, observation_noise_scale=NOISES, **keywords, **options)


def filtered(model, x, mask):
    return model.forward_filter(x, mask=mask)


def summary(model, x, mask):
    return model.forward_filter(x, mask=mask), model.posterior_marginals(x, mask=mask)


def assert_agree(ours, make_theirs, ask=filtered, x_shape=(4, 1, 1), mask_shape=(4, 1, 1)):
    rng = np.random.default_rng(1)
    x, mask = rng.normal(size=x_shape + ours.event_shape), rng.random((*mask_shape, STEPS)) < 0.3
    # One compilation without optimisation is the quickest way through JAX for so little data.
    lowered = jax.jit(lambda x, mask: ask(make_theirs(), x, mask)).lower(x, mask)
    theirs = lowered.compile({"xla_backend_optimization_level": 0})(x, mask)
    leaves = jax.tree_util.tree_leaves
    for mine, other in zip(leaves(ask(ours, x, mask)), leaves(theirs), strict=True):
        assert np.shape(mine) == other.shape
        np.testing.assert_allclose(mine, other, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("family", FAMILIES)
def test_component(family):
    ours = component(sts, family, initial_step=2)
    assert_agree(ours, lambda: component(tfp_sts, family, initial_step=2))


def test_integrated():
    def model(library):
        return library.IntegratedStateSpaceModel(component(library, "AutoregressiveMovingAverage"))

    assert_agree(model(sts), lambda: model(tfp_sts))


@pytest.mark.parametrize(
    ("families", "noise"),
    [
        (["SemiLocalLinearTrend", "Seasonal", "SmoothSeasonal", "DynamicLinearRegression"], None),
        (["LocalLevel", "Autoregressive"], SCALES),
    ],
)
def test_sum(families, noise):
    def model(library):
        components = [component(library, family) for family in families]
        offset = np.linspace(0, 3, 3 * STEPS).reshape(3, STEPS)
        return library.AdditiveStateSpaceModel(components, offset, noise)

    assert_agree(model(sts), lambda: model(tfp_sts), summary, x_shape=(4, 2, 1), mask_shape=(3,))


def test_general_model():
    rng = np.random.default_rng(2)
    A, C = rng.normal(size=(STEPS + 1, 3, 3, 3)) / 2, rng.normal(size=(2, 1, 2, 3))

    def everything(model, x, mask):
        out = model.forward_filter(x, mask=mask)
        smoothed = model.backward_smoothing_pass(*out[1:5])
        last = model.forward_filter(x, mask=mask, final_step_only=True)
        statistics = model.log_prob(x), model.log_prob(x, mask=mask), model.mean(), model.stddev()
        return out, smoothed, last, statistics

    def theirs():
        return tfd.LinearGaussianStateSpaceModel(
            STEPS,
            lambda t: tfp.tf2jax.linalg.LinearOperatorFullMatrix(jax.numpy.asarray(A)[t]),
            their_gaussian(*moments(3)),
            C,
            their_gaussian(*moments(2)),
            their_gaussian(*moments(3)),
            initial_step=1,
        )

    ours = pybayes.LinearGaussianStateSpaceModel(
        STEPS, lambda t: A[t], moments(3), C, moments(2), moments(3), initial_step=1
    )
    assert_agree(ours, theirs, everything, x_shape=(5, 4, 1, 3), mask_shape=(4, 1, 1))


def test_latents_to_observations():
    def observed(model, x, mask):
        return model.latents_to_observations(*model.posterior_marginals(x, mask=mask))

    family = "AutoregressiveMovingAverage"
    assert_agree(component(sts, family), lambda: component(tfp_sts, family), observed)
