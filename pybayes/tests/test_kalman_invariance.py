"""Other units, origins, gaps and copies of outputs change the results only as the algebra says."""

import numpy as np
import pytest

import pybayes as pb
from pybayes.tests.oracle import Model, assert_estimates_equal, random_model, with_gaps

STEPS = 6

pytestmark = [
    pytest.mark.parametrize("cls", [pb.KalmanFilter, pb.SquareRootKalmanFilter]),
    pytest.mark.parametrize("method", ["bayes", "run", "smooth"]),
    pytest.mark.parametrize(("n", "j"), [(1, 1), (3, 3), (4, 2), (6, 4)]),
]


def problem(n, j):
    rng = np.random.default_rng([n, j])
    return rng, random_model(rng, n, j, STEPS), with_gaps(rng, rng.normal(size=(STEPS, j)))


def estimates(cls, method, model, ys):
    kalman = model.filter(cls)
    if method == "bayes":
        return pb.Filter.run(kalman, ys, model.controls())
    return getattr(kalman, method)(ys, model.controls())


def test_units_and_origins_of_outputs(cls, method, n, j):
    rng, model, ys = problem(n, j)
    unit, origin = 10 ** rng.uniform(-12, 12, j), 1e4 * rng.normal(size=j)
    moved = model._replace(
        C=unit[:, None] * model.C, d=unit * (model.d + origin), R=model.R * np.outer(unit, unit)
    )
    expected = estimates(cls, method, model, ys)
    expected.log_likelihoods[:] -= (ys == ys) @ np.log(unit)
    assert_estimates_equal(estimates(cls, method, moved, unit * (ys + origin)), expected)


def test_units_and_origins_of_states(cls, method, n, j):
    rng, model, ys = problem(n, j)
    unit, origin = 10 ** rng.uniform(-12, 12, n), 1e4 * rng.normal(size=n)
    squares = np.outer(unit, unit)
    moved = Model(
        A=unit[:, None] * model.A / unit,
        b=unit * (model.b + origin - model.A @ origin),
        Q=model.Q * squares,
        C=model.C / unit,
        d=model.d - model.C @ origin,
        R=model.R,
        mean=unit * (model.mean + origin),
        cov=model.cov * squares,
    )
    out = estimates(cls, method, moved, ys)
    back = out._replace(means=out.means / unit - origin, covs=out.covs / squares)
    assert_estimates_equal(back, estimates(cls, method, model, ys))


def test_leading_gaps_only_move_the_prior(cls, method, n, j):
    _, model, ys = problem(n, j)
    gaps, mean, cov, A = 25, model.mean, model.cov, model.A[0]
    for _ in range(gaps):
        mean, cov = A @ mean + model.b[0], A @ cov @ A.T + model.Q[0]
    longer = Model(*[np.concatenate([x[[0] * gaps], x]) for x in model[:6]], *model[6:])
    out = estimates(cls, method, longer, np.vstack([np.full((gaps, j), np.nan), ys]))
    assert not out.log_likelihoods[:gaps].any()
    expected = estimates(cls, method, model._replace(mean=mean, cov=cov), ys)
    assert_estimates_equal(pb.Estimates(*[field[gaps:] for field in out]), expected)


@pytest.mark.parametrize("noise", [1, 0])
def test_an_output_that_mixes_the_others_adds_nothing(cls, method, n, j, noise):
    rng, model, ys = problem(n, j)
    model = model._replace(R=noise * model.R)
    expected = estimates(cls, method, model, ys)
    for _ in range(3):
        weights = rng.normal(size=j)
        mix = np.vstack([np.eye(j), weights])
        wider = model._replace(C=mix @ model.C, d=model.d @ mix.T, R=mix @ model.R @ mix.T)
        out = estimates(cls, method, wider, np.column_stack([ys, ys @ weights]))
        assert_estimates_equal(out, expected, 1e-7)
