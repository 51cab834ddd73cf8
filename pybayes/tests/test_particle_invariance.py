"""Turning all angles, or shifting and rescaling the state, moves results as the algebra says."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pybayes as pb
from pybayes.tests.particle_models import COV, MEAN, YS, A, C, Q, R, walk

OPTIONS = [{}, {"resample_threshold": 0.5}, {"regularize": True}]


def wrapped(angles):
    return (np.asarray(angles) + np.pi) % (2 * np.pi) - np.pi


def on_circle(variance, f=None):
    return pb.AdditiveNoiseCPdf(f, pb.GaussPdf([0], [[variance]]), angles=[0], vectorized=True)


@pytest.mark.parametrize("method", ["run", "smooth"])
@pytest.mark.parametrize("f", [None, wrapped])
def test_a_heading_of_pi(method, f):
    """From a flat prior, the Kalman filter's variances are 1, 2/3 and 5/8 of the noise's."""
    prior = pb.UniPdf([-np.pi], [np.pi])
    filt = pb.ParticleFilter(40_000, prior, on_circle(0.01, f), on_circle(0.01, f), rng=0)
    out = getattr(filt, method)([np.pi] * 3)
    variances = [1, 2 / 3, 5 / 8] if method == "run" else [5 / 8, 1 / 2, 5 / 8]
    assert_allclose(np.abs(out.means), np.pi, atol=0.01)
    assert_allclose(out.covs.ravel(), 0.01 * np.array(variances), rtol=0.1)
    cloud = filt.posterior()
    assert_allclose(np.abs(cloud.mean()), np.pi, atol=0.01)
    assert_allclose(cloud.variance(), 0.00625, rtol=0.1)
    assert_allclose(np.diff(cloud.quantiles([0.16, 0.84]), axis=0), 2 * 0.079, rtol=0.1)


def heading(kind, turn, **options):
    """A filter whose last coordinate is a heading, and its series."""
    ys = np.array([0.1, -0.3, np.nan, 0.4, 0.2])
    draws = np.random.default_rng(0).normal(0, 0.4, (300, 2))
    draws[:, 1] = wrapped(draws[:, 1] + turn)
    if kind == "marginalized":
        start = pb.MarginalizedEmpPdf([pb.GaussPdf([0], [[1]])] * 300, draws[:, 1:])
        fixed = {"A": [[0.9]], "Q": [[0.1]], "R": [[0.2]]}
        options["kalman_params"] = lambda b: {"C": 1 + np.sin(b - turn)}
        return pb.MarginalizedParticleFilter(300, start, on_circle(0.02), fixed, **options), ys
    noise = pb.GaussPdf([0, 0], [[0.1, 0.02], [0.02, 0.03]])
    moves = pb.AdditiveNoiseCPdf(None, noise, angles=[1] if kind == "joint" else [])
    if kind == "named":
        options["state_angles"] = [1]
    if kind == "product":
        a, b, a0, b0 = (pb.RVComp(1) for _ in range(4))
        level, angle = walk(0.1), on_circle(0.03)
        level.rv, level.cond_rv, angle.rv, angle.cond_rv = a, a0, b, b0
        moves = pb.ProdCPdf([angle, level], [a, b], [a0, b0])
    compass = pb.AdditiveNoiseCPdf(
        lambda x: x[:, 1], pb.StudentTPdf([0], [[0.05]], 5), 2, vectorized=True, angles=0
    )
    return pb.ParticleFilter(300, pb.EmpPdf(draws), moves, compass, **options), wrapped(ys + turn)


@pytest.mark.parametrize("turn", [np.pi, -2.9, 9.5])
@pytest.mark.parametrize("kind", ["joint", "named", "product", "marginalized"])
@pytest.mark.parametrize(("method", "options"), [*[("run", o) for o in OPTIONS], ("smooth", {})])
def test_turning_all_angles(kind, turn, method, options):
    if kind == "named" and method == "smooth":
        options = {"resample_threshold": 0.5}
    outs = []
    for angle in 0, turn:
        filt, ys = heading(kind, angle, rng=1, **options)
        # A transition that knows no angles cannot link particles that lie a turn apart.
        settings = {"moves": 0} if kind == "named" and method == "smooth" else {}
        outs.append((getattr(filt, method)(ys, **settings), filt.posterior()))
    (plain, cloud), (turned, turned_cloud) = outs
    assert_allclose(wrapped(turned.means - plain.means - [0, turn]), 0, atol=1e-8)
    assert_allclose(turned.covs, plain.covs, atol=1e-8)
    assert_allclose(turned.log_likelihoods, plain.log_likelihoods, atol=1e-8)
    assert_allclose(wrapped(turned_cloud.mean() - cloud.mean() - [0, turn]), 0, atol=1e-8)
    assert_allclose(turned_cloud.covariance(), cloud.covariance(), atol=1e-8)


def in_units(shift, scales, offset, units, **options):
    """The linear model for the state scales * x + shift, seen as units * y + offset."""
    moves, sees = A * np.outer(scales, 1 / scales), C * np.outer(units, 1 / scales)
    squares = np.outer(scales, scales)
    return pb.ParticleFilter(
        300,
        pb.GaussPdf(scales * MEAN + shift, squares * COV),
        pb.MLinGaussCPdf(squares * Q, moves, shift - moves @ shift),
        pb.MLinGaussCPdf(np.outer(units, units) * R, sees, offset - sees @ shift),
        rng=3,
        **options,
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("method", "options"), [*[("run", o) for o in OPTIONS], ("smooth", {})])
def test_shifting_and_rescaling(seed, method, options):
    rng = np.random.default_rng(seed)
    scales, units = 10 ** rng.uniform(-9, 9, (2, 2))
    shift, offset = [scales, units] * rng.normal(0, 1e5, (2, 2))
    zero, one = np.zeros(2), np.ones(2)
    plain = getattr(in_units(zero, one, zero, one, **options), method)(YS)
    out = getattr(in_units(shift, scales, offset, units, **options), method)(units * YS + offset)
    assert_allclose((out.means - shift) / scales, plain.means, atol=1e-7)
    assert_allclose(out.covs / np.outer(scales, scales), plain.covs, atol=1e-7)
    jacobians = ~np.isnan(YS) @ np.log(units)
    assert_allclose(out.log_likelihoods + jacobians, plain.log_likelihoods, atol=1e-7)
    assert_allclose(out.effective_sizes, plain.effective_sizes, rtol=1e-6)


@pytest.mark.parametrize("method", ["run", "smooth"])
@pytest.mark.parametrize("scale", [1e-7, 1e9])
def test_rescaling_the_marginalized_filter(method, scale):
    def estimates(unit):
        variances = unit**2 * np.linspace(0.5, 2, 100)[:, None]
        start = pb.MarginalizedEmpPdf([pb.GaussPdf([unit], [[unit**2]])] * 100, variances)
        fixed = {"A": [[0.9]], "C": [[1.0]]}
        filt = pb.MarginalizedParticleFilter(100, start, pb.GammaCPdf(0.2), fixed, rng=0)
        return getattr(filt, method)(unit * YS[:, 0])

    plain, out, units = estimates(1.0), estimates(scale), np.array([scale, scale**2])
    assert_allclose(out.means / units, plain.means, atol=1e-9)
    assert_allclose(out.covs / np.outer(units, units), plain.covs, atol=1e-9)
