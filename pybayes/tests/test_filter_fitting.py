"""`fit_filter` against closed forms and the Nile's textbook fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pybayes as pb
from pybayes.tests.gaussian_filters import KINDS, make

FLOWS = pb.datasets.nile()[1]
YS = 3 + 2 * np.random.default_rng(0).normal(size=12)
POSITIVE = [(0, None)] * 2


def independent(params, kind="kalman"):
    """Observations that are independent, of a mean and a variance."""
    mean, variance = params
    return make(kind, [[1]], [[1]], [[0]], [[variance]], pb.GaussPdf([mean], [[0]]))


def level(variances):
    R, Q = np.reshape(variances, (2, 1, 1))
    return make("kalman", [[1]], [[1]], Q, R, pb.GaussPdf([0], [[1e10]]))


def check_independent(fit, ys):
    count, variance = len(ys), ys.var()
    errors = np.sqrt([variance / count, 2 * variance**2 / count])
    assert fit.converged, fit.message
    assert_allclose((fit.params - [ys.mean(), variance]) / errors, 0, atol=3e-3)
    assert_allclose(fit.standard_errors, errors, rtol=5e-3)
    assert fit.log_likelihood == pytest.approx(-count / 2 * np.log(2 * np.pi * np.e * variance))


def test_the_nile_through_an_extended_filter():
    def extended(logs):
        R, Q = np.exp(logs).reshape(2, 1, 1)
        return pb.ExtendedKalmanFilter(lambda x: x, lambda x: x, Q, R, pb.GaussPdf([0], [[1e10]]))

    fit = pb.fit_filter(extended, [9.2, 7], FLOWS)
    assert fit.converged
    assert_allclose(np.exp(fit.params), [15099, 1469.1], rtol=1e-3)  # Durbin and Koopman


@pytest.mark.skipif(not pb.COMPILED, reason="the search is the same in both builds, and long")
@pytest.mark.parametrize("initial", [[1, 1], [1e7, 1e-2], [0, 1e5]])
def test_the_nile_from_far_away(initial):
    fit = pb.fit_filter(level, initial, FLOWS, bounds=POSITIVE)
    assert fit.converged
    assert_allclose(fit.params, [15099, 1469.1], rtol=3e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_mean_and_a_variance(kind):
    fit = pb.fit_filter(lambda params: independent(params, kind), [2, 3], YS)
    check_independent(fit, YS)


@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1e6, 0), (1, 1e6)])
def test_units_and_origin_do_not_matter(unit, origin):
    fit = pb.fit_filter(independent, [origin, unit**2], origin + unit * YS)
    check_independent(fit, origin + unit * YS)


def test_conditions_and_a_shared_prior():
    prior, us = pb.GaussPdf([0], [[0]]), np.arange(12.0)

    def regression(params):
        return pb.KalmanFilter([[1]], None, [[1]], [params], [[1]], [[4]], prior)

    fit = pb.fit_filter(regression, 0, YS, us)
    weights = np.linalg.solve(np.minimum.outer(us, us) + 1 + 4 * np.eye(12), us)
    assert_allclose(fit.params, weights @ YS / (weights @ us), rtol=1e-4)
    assert_allclose(fit.standard_errors, (weights @ us) ** -0.5, rtol=1e-4)
    assert_array_equal([prior.mu[0], prior.R[0, 0]], 0)


@pytest.mark.parametrize("bound", [(None, 1), (1, 1)])
def test_a_parameter_on_its_bound_has_no_standard_error(bound):
    fit = pb.fit_filter(independent, [0, 1], YS, bounds=[(None, None), bound])
    assert fit.converged
    assert_allclose(fit.params, [YS.mean(), 1], rtol=1e-4)
    assert_allclose(fit.standard_errors, [12**-0.5, np.nan], rtol=1e-3)


@pytest.mark.parametrize(
    ("make_filter", "ys", "message"),
    [
        (lambda p: independent([p[0], 4]), YS, r"no peak in parameters [1]"),
        (lambda p: independent([p[0] + p[1], 4]), YS, "combination"),
        (lambda p: independent([p[0] * p[1], 4]), YS, "combination"),
        (lambda p: independent([p[0], np.exp(p[1])]), [1], ""),
        (level, np.tile([1.0, -1], 5), "bounds"),
    ],
)
def test_no_maximum_is_not_converged(make_filter, ys, message):
    fit = pb.fit_filter(make_filter, [1, 2], ys)
    assert not fit.converged
    assert fit.message
    assert message in fit.message
    assert np.isnan(fit.standard_errors).all()


def test_a_particle_filter_is_sent_to_mcmc():
    def particles(params):
        noise = pb.MLinGaussCPdf([[1]], [[1]], [0])
        return pb.ParticleFilter(10, pb.GaussPdf([0], [[1]]), noise, noise, rng=0)

    with pytest.raises(TypeError, match=r"mcmc\.sample"):
        pb.fit_filter(particles, [1], YS)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"make_filter": independent([0, 1])}, TypeError, "make_filter must be a function"),
        ({"make_filter": lambda params: None}, TypeError, "got NoneType$"),
        ({"initial": [0, -1]}, ValueError, "R must be positive"),
        ({"initial": [0, np.nan]}, ValueError, "initial must be finite"),
        ({"ys": [np.nan]}, ValueError, "all are missing"),
        ({"bounds": [(0, 1)]}, ValueError, "bounds must have shape"),
        ({"bounds": [(0, 1), (2, 3)]}, ValueError, r"initial\[1\] must lie in"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        pb.fit_filter(**{"make_filter": independent, "initial": [0, 1], "ys": YS, **change})
