"""The square-root filter: known answers, the dense joint Gaussian, and the root it carries."""

import copy
import pickle
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pybayes import GaussPdf, KalmanFilter, PerStep, SquareRootKalmanFilter, datasets
from pybayes.tests.oracle import (
    assert_estimates_equal,
    exact,
    random_covariance,
    random_model,
    with_gaps,
)

ONE, CV = [[1]], [[1, 1], [0, 1]]
NAN = np.nan
DELTA = 2.0**-27
ILL_C = np.array([[1, 1, 1], [1, 1, 1 + DELTA]])
ILL_P = [[0.625, -0.375, -0.25], [-0.375, 0.625, -0.25], [-0.25, -0.25, 0.5]]


def make(A=ONE, C=ONE, Q=ONE, R=ONE, mean=None, cov=((0,),), B=None, cls=SquareRootKalmanFilter):
    """By default the unit model, whose first prediction has variance 1."""
    return cls(A, B, C, None, Q, R, GaussPdf(np.zeros(len(A)) if mean is None else mean, cov))


def static(C, R, cov, **rest):
    return make(np.eye(len(cov)), C, np.zeros(np.shape(cov)), R, cov=cov, **rest)


def ill_conditioned(**rest):
    return static(ILL_C, DELTA**2 * np.eye(2), np.eye(3), **rest)


@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize(("n", "j"), [(1, 2), (2, 1), (3, 4), (4, 2), (6, 2), (9, 4), (21, 5)])
def test_agrees_with_the_joint_gaussian(n, j, singular):
    rng = np.random.default_rng(n)
    model = random_model(rng, n, j, 6, varying=True)
    if singular:
        model.cov[:] = random_covariance(rng, n, rank=n // 2)
        model.Q[:] = random_covariance(rng, n, rank=n - 1)
        model.R[:] = random_covariance(rng, j, rank=j - (n > 2 * j))
    ys = with_gaps(rng, rng.normal(size=(6, j)))
    filtered, smoothed = exact(model, ys)
    for method, expected in (("run", filtered), ("smooth", smoothed)):
        kalman = model.filter(SquareRootKalmanFilter)
        actual = getattr(kalman, method)(ys, model.controls(), **model.per_step())
        assert_estimates_equal(actual, expected)
        assert_allclose(kalman.P_sqr.T @ kalman.P_sqr, filtered.covs[-1], 1e-9, 1e-9)

    kalman = model.filter(SquareRootKalmanFilter)
    for t, (y, u) in enumerate(zip(ys, model.controls(), strict=True)):
        kalman.A[:], kalman.C[:] = model.A[t], model.C[t]
        kalman.Q[:], kalman.R = model.Q[t], model.R[t]
        if t % 2:
            kalman.bayes(y, u)
        else:
            kalman.predict(u)
            kalman.update(y, u)
        assert_allclose(kalman.P.mu, filtered.means[t], 1e-9, 1e-9)
        assert_allclose(kalman.P.R, filtered.covs[t], 1e-9, 1e-9)
        assert_allclose(kalman.evidence_log(y), filtered.log_likelihoods[t], 1e-9, 1e-9)
        assert_array_equal(kalman.P_sqr, np.triu(kalman.P_sqr))


def test_nile():
    kalman = make(Q=[[1469.1]], R=[[15099]], mean=[1000], cov=[[1e5]])
    out = kalman.smooth(datasets.nile().values)
    assert_allclose(out.log_likelihoods.sum(), -639.3069007, atol=1e-7)
    assert_allclose(out.means[[0, -1], 0], [1107.400462, 798.370293], atol=1e-6)
    assert_allclose(out.covs[[0, -1], 0, 0], [3878.052692, 4032.157942], atol=1e-6)


def test_an_unstable_model_stays_symmetric():
    kalman = make([[1.1, 0.3], [-0.2, 1.2]], [[1, 0]], 0.1 * np.eye(2), cov=np.eye(2))
    P = kalman.run(np.zeros(300)).covs[-1]
    assert_allclose(P, [[0.577986, 0.574395], [0.574395, 2.123607]], atol=1e-6)
    assert_array_equal(P, P.T)


@pytest.mark.parametrize("method", ["run", "smooth"])
def test_a_very_wide_prior_does_not_cancel(method):
    out = getattr(static(ONE, [[1e-6]], [[1e16]]), method)([1, 3])
    assert_allclose(out.means[:, 0], [1 if method == "run" else 2, 2], 1e-12)
    assert_allclose(out.covs[:, 0, 0], [1e-6 if method == "run" else 5e-7, 5e-7], 1e-12)


def test_a_line_through_a_very_wide_prior_is_least_squares():
    ys, design = np.array([1.0, 2.5, 2.9, 4.2]), np.column_stack([np.ones(4), np.arange(4)])
    out = make(CV, [[1, 0]], np.zeros((2, 2)), [[1e-4]], cov=1e16 * np.eye(2)).smooth(ys)
    assert_allclose(out.means[0], np.linalg.lstsq(design, ys, rcond=None)[0], 1e-9)
    assert_allclose(out.covs[0], 1e-4 * np.linalg.inv(design.T @ design), 1e-9)


def test_no_observation_noise():
    kalman = static([[1, 0]], [[0]], [[2, 1], [1, 2]])
    kalman.bayes(4)
    assert_allclose(kalman.P.mu, [4, 2])
    assert_allclose(kalman.P.R, [[0, 0], [0, 1.5]])
    assert_allclose(kalman.evidence_log(4), -5.265512, atol=1e-6)


@pytest.mark.parametrize("n", [2, 3, 7])
def test_an_exact_output_may_be_repeated_but_not_contradicted(n):
    rng = np.random.default_rng(n)
    kalman = static(rng.normal(size=(1, n)), [[0]], random_covariance(rng, n))
    out = kalman.smooth(np.full(200, 4.0))
    assert_array_equal(out.log_likelihoods[1:], 0)
    assert_allclose(out.covs, np.broadcast_to(out.covs[0], out.covs.shape), atol=1e-12)
    root = kalman.P_sqr
    with pytest.raises(ValueError, match="yt is impossible"):
        kalman.bayes(4.1)
    with pytest.raises(ValueError, match=r"ys\[1\] is impossible"):
        kalman.run([4, 4.1])
    assert_array_equal(kalman.P_sqr, root)


def test_singular_smoother():
    kalman = make(CV, [[1, 0]], np.zeros((2, 2)), mean=[-1, 1], cov=np.diag([1, 0]))
    out = kalman.smooth([1, 2, 3])
    assert_allclose(out.means[:, 0], [0.75, 1.75, 2.75])
    assert_allclose(out.covs, [np.diag([0.25, 0])] * 3, atol=1e-15)
    assert_allclose(out.log_likelihoods.sum(), -3.824963, atol=1e-6)


def test_smoother_with_control():
    out = make(B=ONE).smooth([0, 10, 20], [0, 10, 10])
    assert_allclose(out.means[:, 0], [0, 10, 20], atol=1e-13)
    assert_allclose(out.covs[:, 0, 0], np.array([5, 6, 8]) / 13)


def test_partly_missing():
    kalman = static(np.eye(2), [[1, 0.3], [0.3, 1]], [[1, 0.5], [0.5, 1]])
    kalman.bayes([2, NAN])
    assert_allclose(kalman.P.mu, [1, 0.5])
    assert_allclose(kalman.P.R, [[0.5, 0.25], [0.25, 0.875]])
    assert_allclose(kalman.evidence_log([2, NAN]), -2.265512, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "ys", "mean", "variance"),
    [
        ({"A": [[2]], "mean": [1], "cov": ONE}, [4], 11 / 3, 5 / 6),
        ({"cov": ONE}, [1], 2 / 3, 2 / 3),
        ({}, [1, 2, 3], 31 / 13, 8 / 13),
        ({}, [1, NAN, 3], 16 / 7, 5 / 7),
        ({}, [1, 2, NAN], 7 / 5, 8 / 5),
    ],
)
def test_scalar_models(model, ys, mean, variance):
    out = make(**model).run(ys)
    assert_allclose([out.means[-1, 0], out.covs[-1, 0, 0]], [mean, variance])


def test_varying_matrices():
    out = make().smooth([1, 2, 3], A=PerStep([[[1]], [[2]], [[0.5]]]))
    assert_allclose(out.means[:, 0], [61 / 70, 74 / 35, 71 / 35])
    assert_allclose(out.log_likelihoods.sum(), -5.595059, atol=1e-6)


@pytest.mark.parametrize(("Q", "given"), [([[1, 2]], r"\(1, 2\)"), (0.1, r"\(\)")])
def test_wrong_shapes(Q, given):
    with pytest.raises(ValueError, match=rf"Q must have shape \(2, 2\), got {given}"):
        make(CV, [[1, 0]], Q, cov=np.eye(2))


@pytest.mark.parametrize("method", ["bayes", "update", "run", "smooth"])
def test_ill_conditioned(method):
    kalman = ill_conditioned()
    getattr(kalman, method)([0, 0] if method in ("bayes", "update") else [[0, 0]])
    assert_allclose(kalman.P.R, ILL_P, atol=1e-6)


def test_ill_conditioned_smoother():
    out = ill_conditioned().smooth([[NAN, NAN], [0, NAN], [NAN, 0]])
    assert_allclose(out.covs, [ILL_P] * 3, atol=1e-6)


def test_ill_conditioned_likelihood():
    C = np.array([[Fraction(x) for x in row] for row in ILL_C])
    (a, b), (_, d) = C @ C.T + np.diag([Fraction(DELTA) ** 2] * 2)
    determinant = a * d - b * b
    expected = -np.log(2 * np.pi * float(determinant) ** 0.5) - (a + d - 2 * b) / determinant / 2
    assert_allclose(ill_conditioned().run([[1, 1]]).log_likelihoods, [expected], atol=1e-6)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
@pytest.mark.parametrize("by_series", [False, True])
def test_the_root_is_carried_between_calls_and_into_copies(clone, by_series):
    kalman = ill_conditioned()
    kalman.run([[0, NAN]]) if by_series else kalman.update([0], C=ILL_C[:1], R=[[DELTA**2]])
    resumed = clone(kalman)
    resumed.bayes([NAN, 0])
    assert_allclose(resumed.P.R, ILL_P, atol=1e-6)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_resume(clone):
    kalman = make()
    kalman.run([1, 2])
    for each in (clone(kalman), kalman):
        each.bayes(3)
        assert_allclose(each.P.mu, [31 / 13])


@pytest.mark.parametrize("edit", ["in place", "assigned", "replaced", "root", "then pickled"])
def test_an_edited_posterior_is_noticed(edit):
    kalman = make()
    kalman.bayes(0)
    if edit == "assigned":
        kalman.P.R = [[4]]
    elif edit == "replaced":
        kalman.P = GaussPdf([0], [[4]])
    elif edit == "root":
        kalman.P_sqr = [[-1.2], [1.6]]
    else:
        kalman.P.R[0, 0] = 4
    if edit == "then pickled":
        kalman = pickle.loads(pickle.dumps(kalman))
    assert_allclose(kalman.P_sqr, [[2]])
    kalman.bayes(6)
    assert_allclose([kalman.P.mu[0], kalman.P.R[0, 0]], [5, 5 / 6])


def test_the_prior_is_left_as_given():
    cov = random_covariance(np.random.default_rng(0), 3)
    kalman, plain = static(ILL_C, np.eye(2), cov), static(ILL_C, np.eye(2), cov, cls=KalmanFilter)
    assert_array_equal(kalman.P.R, cov)
    assert_allclose(kalman.S.R, plain.S.R)


def test_a_failed_step_keeps_the_root():
    class Fussy(SquareRootKalmanFilter):
        def update(self, yt, cond=None):
            super().update(yt, cond)
            if yt[1] == 1:
                raise RuntimeError("no")

    kalman = ill_conditioned(cls=Fussy)
    kalman.bayes([0, NAN])
    with pytest.raises(RuntimeError):
        kalman.bayes([NAN, 1])
    kalman.bayes([NAN, 0])
    assert_allclose(kalman.P.R, ILL_P, atol=1e-6)


@pytest.mark.parametrize("n", [1, 3, 6])
def test_overflow_is_an_error_that_changes_nothing(n):
    kalman = make(1e200 * np.eye(n), np.ones((1, n)), np.eye(n), cov=np.eye(n))
    for call in (lambda: kalman.bayes(1), lambda: kalman.smooth([1, 2])):
        with pytest.raises(FloatingPointError, match="overflowed"):
            call()
    kalman.A = np.eye(n)
    kalman.bayes(1)
    assert_allclose(kalman.P.mu, 2 / (2 * n + 1))


def test_a_variance_that_decays_to_nothing_spoils_no_other():
    arguments = np.diag([0.1, 0.9]), [[1, 1]], np.diag([0, 1]), ONE, None, [[2, 1], [1, 2]]
    ys = np.random.default_rng(0).normal(size=400)
    assert_estimates_equal(
        make(*arguments).smooth(ys), make(*arguments, cls=KalmanFilter).smooth(ys)
    )
