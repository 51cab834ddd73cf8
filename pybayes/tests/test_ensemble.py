"""`EnsembleKalmanFilter` against the Kalman update of the ensemble's own moments."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import sqrtm
from scipy.stats import multivariate_normal

import pybayes as pb
from pybayes.tests.c_functions import low_level


def covariance(rng, n):
    root = rng.normal(size=(n, n + 2))
    return root @ root.T / n


def random_filter(members=8, n=4, j=3, seed=0, **changes):
    rng = np.random.default_rng(seed)
    given = {"f": rng.normal(size=(n, n)) / n**0.5, "h": rng.normal(size=(j, n))}
    given |= {"Q": covariance(rng, n), "R": covariance(rng, j), "rng": seed}
    given["ensemble"] = rng.normal(size=(members, n))
    return pb.EnsembleKalmanFilter(**given | changes), rng


def textbook(members, outputs, R, y):
    """The Kalman mean and covariance, the members by the symmetric root, and the log density."""
    seen, (count, n) = ~np.isnan(y), members.shape
    outputs, R, y = outputs[:, seen], (np.diag(R) if R.ndim == 1 else R)[seen][:, seen], y[seen]
    joint = np.cov(members, outputs, rowvar=False)
    S, Y = joint[n:, n:] + R, outputs - outputs.mean(0)
    gain = np.linalg.solve(S, joint[n:, :n]).T
    mean = members.mean(0) + gain @ (y - outputs.mean(0))
    root = sqrtm(np.eye(count) + Y @ np.linalg.solve(R, Y.T) / (count - 1))
    moved = mean + np.linalg.solve(root, members - members.mean(0))
    score = multivariate_normal(outputs.mean(0), S).logpdf(y)
    return mean, joint[:n, :n] - gain @ joint[n:, :n], moved, score


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("missing", [[], [1]])
@pytest.mark.parametrize(("members", "n", "j"), [(2, 1, 2), (30, 4, 3), (5, 9, 5), (6, 3, 14)])
def test_an_update_is_the_kalman_update_of_the_ensemble(members, n, j, missing, diagonal):
    enkf, rng = random_filter(members, n, j)
    C, before, y, other = enkf.h, enkf.ensemble, rng.normal(size=j), rng.normal(size=j)
    enkf.h, y[missing] = lambda x: np.sin(C @ x), np.nan
    if diagonal:
        enkf.R = enkf.R.diagonal()
    outputs = np.sin(before @ C.T)
    mean, cov, moved, score = textbook(before, outputs, enkf.R, y)
    assert enkf.evidence_log(y) == pytest.approx(score)
    enkf.update(y)
    assert_allclose(enkf.ensemble, moved, atol=1e-11)
    assert_allclose(enkf.posterior().mean(), mean, atol=1e-11)
    assert_allclose(enkf.posterior().covariance(), cov, atol=1e-11)
    assert_allclose(enkf.posterior().variance(), cov.diagonal(), atol=1e-11)
    assert enkf.evidence_log(y) == pytest.approx(score)
    assert enkf.evidence_log(other) == pytest.approx(textbook(before, outputs, enkf.R, other)[3])


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.coo_array])
@pytest.mark.parametrize("diagonal", [False, True])
def test_each_state_sees_its_outputs_with_their_noise_over_their_weight(form, diagonal):
    enkf, rng = random_filter(5, 12, 9)
    weights = rng.random((12, 9)) * (rng.random((12, 9)) < np.linspace(0.2, 1, 12)[:, None])
    weights[3], weights[4], y = 0, np.eye(9)[2], rng.normal(size=9)
    R, before, y[2] = np.diag(enkf.R.diagonal()) if diagonal else enkf.R, enkf.ensemble, np.nan
    enkf.localization, enkf.R, outputs = form(weights), R, before @ enkf.h.T
    enkf.update(y)
    assert_array_equal(enkf.ensemble[:, 3:5], before[:, 3:5])
    for i in np.flatnonzero(weights[:, y == y].any(1)):
        scales = np.where(weights[i], weights[i], 1) ** -0.5
        local = textbook(
            before, outputs, R * np.outer(scales, scales), np.where(weights[i], y, np.nan)
        )
        assert_allclose(enkf.ensemble[:, i], local[2][:, i], atol=1e-11)
    assert enkf.evidence_log(y) == pytest.approx(textbook(before, outputs, R, y)[3])


def test_a_large_ensemble_approaches_the_kalman_filter():
    errors = []
    for members in (50, 20_000):
        enkf, _ = random_filter(members)
        prior, ys = (
            pb.GaussPdf(np.zeros(4), np.eye(4)),
            np.random.default_rng(1).normal(size=(12, 3)),
        )
        ys[3], ys[5, 1] = np.nan, np.nan
        exact = pb.KalmanFilter(enkf.f, C=enkf.h, Q=enkf.Q, R=enkf.R, state_pdf=prior).run(ys)
        errors.append([np.abs(a - b).mean() for a, b in zip(enkf.run(ys), exact, strict=True)])
    assert max(errors[1]) < 0.02
    assert (np.divide(*errors) > 5).all()  # they fall as the root of the size, by about 20


@pytest.mark.parametrize("localization", [None, np.ones((3, 3))])
@pytest.mark.parametrize("members", [3, 9])
def test_a_precise_sensor_beside_coarse_ones(members, localization):
    R = np.array([1e-18, 1, 4])
    enkf, _ = random_filter(members, 3, 3, h=np.eye(3), R=R, localization=localization)
    mean, cov, y = enkf.posterior().mean(), enkf.posterior().covariance(), np.array([1, 2, 3])
    gain = np.linalg.solve(cov + np.diag(R), cov).T
    enkf.update(y)
    assert_allclose(enkf.posterior().mean(), mean + gain @ (y - mean), atol=1e-6)
    assert_allclose(enkf.posterior().variance()[1:], (cov - gain @ cov).diagonal()[1:], rtol=1e-6)
    assert enkf.posterior().variance()[0] == pytest.approx(1e-18, rel=1e-4, abs=0)
    assert enkf.evidence_log(y) == pytest.approx(
        multivariate_normal(mean, cov + np.diag(R)).logpdf(y)
    )


def test_far_from_the_origin_and_in_other_units():
    enkf, rng = random_filter(n=3, h=np.eye(3))
    units, y = np.array([1e-9, 1, 1e9]), rng.normal(size=3)
    R, ensemble = enkf.R * np.outer(units, units), (enkf.ensemble + 1e6) * units
    other = pb.EnsembleKalmanFilter(enkf.f, enkf.h, enkf.Q, R, ensemble)
    enkf.update(y)
    other.update((y + 1e6) * units)
    assert_allclose(other.ensemble / units - 1e6, enkf.ensemble, atol=1e-8)
    assert other.evidence_log((y + 1e6) * units) == pytest.approx(enkf.evidence_log(y))


def test_inflation_multiplies_the_spread():
    enkf, _ = random_filter(f=np.eye(4), Q=np.zeros(4), inflation=1.5)
    mean, cov = enkf.posterior().mean(), enkf.posterior().covariance()
    enkf.bayes([np.nan, None, np.nan])
    assert enkf.evidence_log([np.nan] * 3) == 0
    assert_allclose(enkf.posterior().mean(), mean)
    assert_allclose(enkf.posterior().covariance(), 2.25 * cov)
    with pytest.warns(pb.PyBayesWarning, match="inflation is a factor"):
        enkf.inflation = 0.02


@pytest.mark.parametrize("Q", [[4, 0], [[4, 0], [0, 0]], [[4, 2], [2, 1]]])
def test_the_noise_has_its_covariance_and_leaves_the_mean(Q):
    enkf = pb.EnsembleKalmanFilter(np.eye(2), [[1, 0]], Q, [1], np.ones((20_000, 2)), rng=0)
    enkf.predict()
    assert_allclose(enkf.posterior().mean(), 1)
    assert_allclose(enkf.posterior().covariance(), np.diag(Q) if np.ndim(Q) == 1 else Q, rtol=0.03)


def move(x, cond):
    return np.sin(x) + cond[0]


def see(x):
    return x[..., :3] ** 2


@pytest.mark.parametrize("kind", ["vectorized", "low level", "numba"])
def test_every_kind_of_function_gives_one_answer(kind):
    plain, rng = random_filter(f=move, h=see)
    f, h = move, see
    if kind == "low level":
        f, h = low_level(move), low_level(lambda x, cond: see(x))
    if kind == "numba":
        f = pytest.importorskip("numba").njit(move)
    other, _ = random_filter(f=f, h=h, vectorized=kind == "vectorized")
    ys, conds = rng.normal(size=(4, 3)), rng.normal(size=4)
    for ours, expected in zip(other.run(ys, conds), plain.run(ys, conds), strict=True):
        assert_allclose(ours, expected, atol=1e-10)


def test_sparse_matrices_and_functions_that_reuse_memory():
    dense, rng = random_filter()
    room, ys = np.empty((8, 4)), rng.normal(size=(3, 3))
    f = lambda xs: np.matmul(xs, dense.f.T, out=room)  # noqa: E731
    other, _ = random_filter(f=f, h=sparse.lil_matrix(dense.h), vectorized=True)
    assert_allclose(other.run(ys).means, dense.run(ys).means)
    other.predict()
    assert not np.shares_memory(other.ensemble, room)


def test_run_is_a_loop_of_steps():
    (enkf, rng), (stepped, _) = random_filter(), random_filter()
    ys = rng.normal(size=(5, 3))
    out, brief = copy.deepcopy(enkf).run(ys), enkf.run(ys, covs=False)
    for t, y in enumerate(ys):
        stepped.predict()
        stepped.update(y)
        assert_array_equal(out.means[t], stepped.posterior().mean())
        assert_allclose(out.covs[t], np.cov(stepped.ensemble.T))
        assert out.log_likelihoods[t] == stepped.evidence_log(y)
    assert brief.covs is None
    assert_allclose(brief.variances, out.covs.diagonal(0, 1, 2))
    assert_array_equal(enkf.ensemble, stepped.ensemble)
    assert enkf.run([]).means.shape == (0, 4)


def test_sensors_in_turn_give_the_moments_of_one_update():
    (enkf, _), (joint, _) = random_filter(R=[1, 2, 3]), random_filter(R=[1, 2, 3])
    joint.update([4, 5, 6])
    enkf.update([4, np.nan, np.nan])
    score = enkf.evidence_log([4, np.nan, np.nan])
    enkf.update([5, 6], h=enkf.h[1:], R=[2, 3])
    assert score + enkf.evidence_log([5, 6]) == pytest.approx(joint.evidence_log([4, 5, 6]))
    assert_allclose(enkf.posterior().mean(), joint.posterior().mean())
    assert_allclose(enkf.posterior().covariance(), joint.posterior().covariance())


@pytest.mark.parametrize("localized", [False, True])
def test_no_square_matrix_is_formed(localized):
    n, rng = 6000, np.random.default_rng(0)
    same, before, y = sparse.identity(n), rng.normal(size=(5, n)), rng.normal(size=n)
    enkf = pb.EnsembleKalmanFilter(same, same, np.zeros(n), np.ones(n), before)
    enkf.localization = same if localized else None
    tracemalloc.start()
    try:
        out, peak = enkf.run([y]), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert out.covs is None
    assert peak < 30 * before.nbytes
    if localized:  # each state is a scalar filter
        gains = before.var(0, ddof=1) / (before.var(0, ddof=1) + 1)
        assert_allclose(out.means[0], before.mean(0) + gains * (y - before.mean(0)), atol=1e-12)
        assert_allclose(out.variances[0], gains)


def test_edits_count_and_results_stay():
    given = np.array([[-1.0], [0], [1]])
    enkf = pb.EnsembleKalmanFilter([[1]], [[1]], [0], [1], given, localization=[[1]])
    enkf.ensemble += 1
    enkf.f[0, 0], enkf.R[0], enkf.localization[0, 0] = 2, 2, 0.5
    held = enkf.ensemble
    enkf.bayes(6)
    assert_allclose([enkf.posterior().mean(), enkf.posterior().variance()], [[4], [2]])
    assert (given.tolist(), held.tolist()) == ([[-1], [0], [1]], [[0], [1], [2]])
    assert np.isin(enkf.posterior().samples(9, rng=0), enkf.ensemble).all()
    enkf.R[0] = -1
    with pytest.raises(ValueError, match="R must not be negative"):
        enkf.bayes(6)


class Doubling(pb.EnsembleKalmanFilter):
    R = property(lambda self: 4 * super().R)

    def f(self, x):
        return 2 * x

    def update(self, yt, cond=None):
        super().update(yt + 1, cond)


def test_a_subclass_may_supply_terms_and_steps():
    enkf = pickle.loads(pickle.dumps(Doubling(None, [[1]], [0], [1], [[-1], [0], [1]])))
    assert_allclose(enkf.run([5]).means, [[3]])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_alike(clone):
    enkf, rng = random_filter(h=see, inflation=1.1, localization=sparse.eye(4, 3))
    ys, enkf.label = rng.normal(size=(3, 3)), "ocean"
    enkf.bayes(ys[0])
    twin = clone(enkf)
    assert (twin.label, twin.evidence_log(ys[1])) == ("ocean", enkf.evidence_log(ys[1]))
    assert_array_equal(twin.run(ys).means, enkf.run(ys).means)


def fragile(x):
    if np.abs(x).max() > 1e3:
        raise ArithmeticError("too far")
    return x[:3]


def assigning(name, value):
    return lambda enkf: setattr(enkf, name, value)


Y = np.zeros(3)
BAD = [
    (lambda e: e.bayes([1, 2]), r"yt must have shape \(3,\)"),
    (lambda e: e.bayes([1, 2, np.inf]), "yt must be finite"),
    (lambda e: e.bayes([1e200, 0, 0]), "impossible"),
    (lambda e: e.bayes(Y, cond=1), "neither f nor h takes it"),
    (lambda e: e.run([Y, Y + 1e6, Y]), "at step 3: too far"),
    (lambda e: e.run([Y, Y], [1, 2, 3]), "conds must have shape"),
    (lambda e: e.update(Y, h=lambda x: x), r"result of h must have shape \(3,\)"),
    (lambda e: e.update(Y, h=lambda x: Y * np.nan), "result of h must be finite"),
    (lambda e: e.update(Y, h=np.eye(3, 4) * 1e200), "overflowed"),
    (lambda e: e.update(Y, R=[1, 1]), r"R must have shape \(3, 3\), or \(3,\)"),
    (lambda e: e.update(Y, localization=np.ones((3, 4))), r"must have shape \(4, 3\)"),
    (assigning("localization", sparse.eye(4, 3) * 2), "from 0 to 1, got 2"),
    (assigning("localization", np.full((4, 3), np.nan)), "from 0 to 1, got nan"),
    (assigning("R", [1, 0, 1]), "output 1 has no noise"),
    (assigning("R", np.ones((3, 3))), "R must be positive definite"),
    (assigning("Q", -np.eye(4)), "Q must be positive semi-definite"),
    (assigning("Q", 1), r"Q must have shape \(4, 4\), or \(4,\)"),
    (assigning("Q", see), "Q must be a matrix or a vector"),
    (assigning("f", None), "f must be a function or a matrix"),
    (assigning("f", sparse.eye(4) * np.nan), "f must be finite"),
    (assigning("inflation", 0), "inflation must be a positive"),
    (assigning("ensemble", np.ones((1, 4))), "at least 2 members"),
    (assigning("ensemble", np.ones((4, 8))), r"ensemble must have shape \(N, 4\)"),
    (lambda e: random_filter(ensemble=e.ensemble.T), "a row for each member"),
    (lambda e: random_filter(localization=np.ones((4, 3)))[0].update(Y, h=see), "of its own"),
    (
        lambda e: random_filter(f=np.eye(4) * 1e308, inflation=9)[0].predict(),
        "step 0: .* overflowed",
    ),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_leaves_the_filter_as_it_was(call, message):
    enkf, _ = random_filter(h=fragile)
    enkf.bayes(Y)
    before = pickle.dumps(enkf)
    with pytest.raises((ValueError, TypeError, ArithmeticError), match=message):
        call(enkf)
    assert pickle.dumps(enkf) == before
