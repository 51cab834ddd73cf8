"""What a `KalmanFilter` promises besides the right numbers."""

import copy
import operator
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pybayes import Filter, GaussPdf, KalmanFilter, PerStep
from pybayes.tests.oracle import assert_estimates_equal, exact, random_model

MODEL = random_model(np.random.default_rng(0), n=3, j=2, steps=5)
YS, US = np.random.default_rng(1).normal(size=(5, 2)), MODEL.controls()
FILTERED, SMOOTHED = exact(MODEL, YS)


def arguments(**changes):
    names = "A", "B", "C", "D", "Q", "R"
    kalman = MODEL.filter()
    return {**{name: getattr(kalman, name) for name in names}, "state_pdf": kalman.P, **changes}


def state(kalman):
    return pickle.dumps([x.tolist() for x in (kalman.P.mu, kalman.P.R, kalman.S.mu, kalman.S.R)])


def test_the_base_class_is_abstract():
    for call in (lambda f: f.bayes([1]), lambda f: f.posterior(), lambda f: f.evidence_log([1])):
        with pytest.raises(NotImplementedError):
            call(Filter())


def test_attributes():
    given = arguments()
    kalman = KalmanFilter(**given)
    assert (kalman.n, kalman.k, kalman.j) == (3, 5, 2)
    assert all(getattr(kalman, name) is given[name] for name in "ABCDQR")
    assert kalman.bayes(YS[0], US[0]) is True
    assert kalman.posterior() is kalman.P is given["state_pdf"]
    assert type(kalman.P.mu) is type(kalman.S.R) is np.ndarray
    assert_allclose(kalman.S.eval_log(YS[0]), FILTERED.log_likelihoods[0])
    assert_allclose(kalman.evidence_log(YS[1]), kalman.S.eval_log(YS[1]))


@pytest.mark.parametrize(("absent", "offset"), [("B", "b"), ("D", "d")])
def test_either_control_matrix_alone(absent, offset):
    kalman = KalmanFilter(**arguments(**{absent: None}))
    expected, _ = exact(MODEL._replace(**{offset: 0 * getattr(MODEL, offset)}), YS)
    kalman.bayes(YS[0], US[0])
    assert_allclose(kalman.P.mu, expected.means[0])
    assert_allclose(kalman.run(YS[1:], US[1:]).means, expected.means[1:])


def test_an_empty_condition_is_none():
    first, second = (KalmanFilter(**arguments(B=None, D=np.empty((2, 0)))) for _ in range(2))
    first.bayes(YS[0])
    second.bayes(YS[0], np.array([]))
    assert state(first) == state(second)


def test_halves_and_series_leave_the_same_state():
    halves, whole = MODEL.filter(), MODEL.filter()
    for y, u in zip(YS, US, strict=True):
        halves.predict(u)
        halves.update(y, u)
    whole.smooth(YS, US)
    for kalman in (halves, whole):
        assert_allclose(kalman.P.mu, FILTERED.means[-1])
        assert_allclose(kalman.P.R, FILTERED.covs[-1])
        assert_allclose(kalman.S.eval_log(YS[-1]), FILTERED.log_likelihoods[-1])
        assert_allclose(kalman.evidence_log(YS[-1]), FILTERED.log_likelihoods[-1])


def test_sensors_in_turn_equal_both_at_once():
    C, R = MODEL.C[0], np.diag([0.5, 2])
    together, in_turn = (KalmanFilter(**arguments(B=None, D=None, R=R)) for _ in range(2))
    together.bayes(YS[0])
    in_turn.predict()
    total = 0
    for i in range(2):
        in_turn.update(YS[0, i], C=C[i : i + 1], R=R[i : i + 1, i : i + 1])
        total += in_turn.evidence_log(YS[0, i])
    assert_allclose(total, together.evidence_log(YS[0]))
    for kalman in (together, in_turn):
        kalman.bayes(YS[1])
    assert_allclose(in_turn.P.mu, together.P.mu)
    assert_allclose(in_turn.S.R, together.S.R)


def test_an_empty_series_changes_nothing():
    kalman = MODEL.filter()
    before = state(kalman)
    out = kalman.smooth(np.empty((0, 2)), np.empty((0, 5)))
    assert [field.shape for field in out] == [(0, 3), (0, 3, 3), (0,)]
    assert state(kalman) == before


@pytest.mark.parametrize("name", "ABCDQR")
@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray])
def test_an_edit_to_the_callers_array_counts(name, layout):
    array = layout(arguments()[name])
    kalman = KalmanFilter(**arguments(**{name: array}))
    kalman.bayes(YS[0], US[0])
    array *= 2
    fresh = KalmanFilter(**arguments(**{name: array.copy()}, state_pdf=copy.deepcopy(kalman.P)))
    for either in (kalman, fresh):
        either.bayes(YS[1], US[1])
    assert state(kalman) == state(fresh)


@pytest.mark.parametrize("name", ["A", "C", "Q", "R", "P.mu", "P.R"])
@pytest.mark.parametrize("seen_first", [False, True])
def test_an_edit_counts_without_control_too(name, seen_first):
    kalman = copy.deepcopy(KalmanFilter(**arguments(B=None, D=None)))
    kalman.bayes(YS[0])
    operator.attrgetter(name)(kalman)[...] *= 2
    if seen_first:
        kalman.run(YS[:0])
    matrices = {key: getattr(kalman, key).copy() for key in "ACQR"}
    fresh = KalmanFilter(**matrices, state_pdf=GaussPdf(kalman.P.mu.copy(), kalman.P.R.copy()))
    for either in (kalman, fresh):
        either.bayes(YS[1])
    assert state(kalman) == state(fresh)


def test_an_edit_to_the_posterior_counts():
    kalman = MODEL.filter()
    kalman.bayes(YS[1], US[1])
    kalman.P.mu[:], kalman.P.R = MODEL.mean, MODEL.cov
    kalman.bayes(YS[0], US[0])
    assert_allclose(kalman.P.mu, FILTERED.means[0])
    kalman.P = GaussPdf(MODEL.mean, MODEL.cov)
    assert_estimates_equal(kalman.run(YS, US), FILTERED)


def test_results_and_the_prior_arrays_are_the_callers():
    mean, cov = MODEL.mean.copy(), MODEL.cov.copy()
    kalman = KalmanFilter(**arguments(state_pdf=GaussPdf(mean, cov)))
    kept = []
    for y, u in zip(YS, US, strict=True):
        kalman.bayes(y, u)
        kept.append((kalman.P.mu, kalman.P.R[:], kalman.posterior().mean()))
    for held, expected in zip(zip(*kept, strict=True), FILTERED[:2] + FILTERED[:1], strict=True):
        assert_allclose(held, expected)
    assert_array_equal(mean, MODEL.mean)
    assert_array_equal(cov, MODEL.cov)


def test_copy_shares_arrays_and_deepcopy_keeps_components():
    kalman = MODEL.filter()
    kalman.label = "radar"
    shallow, deep = copy.copy(kalman), copy.deepcopy(kalman)
    for name in "ABCDQR":
        assert getattr(shallow, name) is getattr(kalman, name)
        assert not np.shares_memory(getattr(deep, name), getattr(kalman, name))
    assert shallow.P is kalman.P is not deep.P
    assert deep.P.rv.components[0] is kalman.P.rv.components[0]
    assert shallow.label == deep.label == "radar"


def test_a_state_spoilt_by_rounding_can_still_be_saved():
    for seed in range(30):
        model = random_model(np.random.default_rng(seed), n=4, j=2, steps=1)
        kalman = model._replace(cov=1e20 * model.cov, Q=0 * model.Q, R=1e-9 * model.R).filter()
        kalman.run(YS[:2], np.zeros((2, 6)))
        assert state(pickle.loads(pickle.dumps(kalman))) == state(kalman)


class Counting(KalmanFilter):
    calls = 0

    def bayes(self, yt, cond=None):
        self.calls += 1
        return super().bayes(yt, cond)


class Deaf(KalmanFilter):
    def update(self, yt, cond=None):
        super().update(np.full(self.j, np.nan), cond)


def test_a_series_goes_through_an_overridden_step():
    kalman = pickle.loads(pickle.dumps(MODEL.filter(Counting)))
    assert_estimates_equal(kalman.smooth(YS, US), SMOOTHED)
    assert kalman.calls == 5
    assert_allclose(MODEL.filter(Deaf).run(YS, US).means, exact(MODEL, YS * np.nan)[0].means)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"A": np.ones((3, 2))}, ValueError, r"A must have shape \(3, 3\), got \(3, 2\)"),
        ({"A": np.full((3, 3), np.nan)}, ValueError, "A must be finite"),
        ({"B": np.ones((2, 5))}, ValueError, r"B must have shape \(3, k\)"),
        ({"C": np.ones(3)}, ValueError, r"C must have shape \(j, 3\), got \(3,\)"),
        ({"C": np.ones((0, 3))}, ValueError, "rows of C must be at least 1"),
        ({"D": np.ones((2, 4))}, ValueError, r"D must have shape \(2, 5\)"),
        ({"Q": None}, TypeError, "Q must be an array of numbers"),
        ({"Q": np.triu(np.ones((3, 3)))}, ValueError, "Q must be symmetric"),
        ({"R": [[1, 2], [2, 1]]}, ValueError, "R must be positive semi-definite"),
        ({"R": [["1", "0"], ["0", "1"]]}, TypeError, "R must hold real numbers"),
        ({"state_pdf": None}, TypeError, "state_pdf must be a GaussPdf"),
        ({"state_pdf": GaussPdf([0], [[1]])}, ValueError, r"state_pdf must have shape \(3,\)"),
    ],
)
def test_a_bad_model_is_refused_by_name(changes, error, message):
    with pytest.raises(error, match=message):
        KalmanFilter(**arguments(**changes))


def edit_then_step(name, edit):
    def call(kalman):
        array = getattr(kalman, name)
        before = array.copy()
        edit(array)
        try:
            kalman.bayes(YS[1], US[1])
        finally:
            setattr(kalman, name, before)

    return call


INDEFINITE_AT_2 = PerStep(MODEL.Q * np.array([1, 1, -1, 1, 1])[:, None, None])
HUGE = np.full((3, 3), 1e200)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda k: k.bayes([1], US[0]), ValueError, r"yt must have shape \(2,\), got \(1,\)"),
        (lambda k: k.bayes([1, np.inf], US[0]), ValueError, "yt must be finite, or NaN"),
        (lambda k: k.bayes([1, 1e200], US[0]), ValueError, "too far off"),
        (lambda k: k.bayes([1, 2j], US[0]), TypeError, "yt must hold real numbers"),
        (lambda k: k.bayes(None, US[0]), TypeError, "yt must be an array"),
        (lambda k: k.bayes(YS[0]), ValueError, r"cond must have shape \(5,\), got None"),
        (lambda k: k.predict(US[0] * np.nan), ValueError, "cond must be finite"),
        (lambda k: k.update([1], C=[[1, 0, 0]]), ValueError, r"R must have shape \(1, 1\)"),
        (lambda k: k.run(YS.T, US), ValueError, r"ys must have shape \(T, 2\), got \(2, 5\)"),
        (lambda k: k.run(YS, US[1:]), ValueError, r"conds must have shape \(5, 5\)"),
        (lambda k: k.run(YS, US, A=MODEL.A), ValueError, r"A must have shape \(3, 3\)"),
        (lambda k: k.run(YS, US, A=PerStep(MODEL.A[1:])), ValueError, r"\(5, 3, 3\), got \(4,"),
        (lambda k: k.smooth(YS, US, Q=INDEFINITE_AT_2), ValueError, r"Q\[2\] must be positive"),
        (lambda k: k.run(YS, US, F=MODEL.A[0]), TypeError, "unexpected argument 'F'"),
        (lambda k: k.smooth(YS, US, A=HUGE), FloatingPointError, "overflowed by step 0"),
        (lambda k: setattr(k, "A", np.eye(4)), ValueError, r"A must have shape \(3, 3\)"),
        (lambda k: setattr(k, "P", GaussPdf([0], [[1]])), ValueError, "P must have shape"),
        (lambda k: setattr(k.P, "mu", np.zeros(9)), ValueError, r"shape \(3,\), got \(9,\)"),
        (lambda k: setattr(k, "n", 100), AttributeError, "n"),
        (edit_then_step("A", lambda A: A.fill(np.nan)), ValueError, "A must be finite"),
        (edit_then_step("A", lambda A: A.fill(1e200)), FloatingPointError, "overflowed"),
        (edit_then_step("C", lambda C: C.resize(1, refcheck=False)), ValueError, "C must have"),
        (edit_then_step("R", lambda R: R.fill(-1)), ValueError, "R must be positive"),
    ],
)
def test_a_bad_call_leaves_the_filter_as_it_was(call, error, message):
    kalman = MODEL.filter()
    kalman.bayes(YS[0], US[0])
    before = state(kalman)
    with pytest.raises(error, match=message):
        call(kalman)
    assert state(kalman) == before
    kalman.bayes(YS[1], US[1])
    assert_allclose(kalman.P.mu, FILTERED.means[1])


def test_what_could_not_be_loaded_is_not_saved():
    kalman = MODEL.filter()
    kalman.Q[0, 0] = -1
    with pytest.raises(ValueError, match="Q must be positive"):
        pickle.dumps(kalman)


def test_a_filter_that_was_never_initialised_raises():
    blank = KalmanFilter.__new__(KalmanFilter)
    for call in (lambda: blank.bayes([]), blank.predict, lambda: blank.run([]), lambda: blank.A):
        with pytest.raises((AttributeError, TypeError, ValueError)):
            call()


def test_run_shields_the_data_from_a_step_that_writes_to_it():
    class Scribbler(KalmanFilter):
        def bayes(self, yt, cond=None):
            super().bayes(yt, cond)
            yt[:] = cond[:] = 0
            return True

    ys, us = YS.copy(), US.copy()
    assert_estimates_equal(Scribbler(**arguments()).smooth(ys, us), SMOOTHED)
    assert_array_equal(ys, YS)
    assert_array_equal(us, US)


@pytest.mark.parametrize(("method", "expected"), [("run", FILTERED), ("smooth", SMOOTHED)])
def test_a_series_honours_an_overriding_evidence_log(method, expected):
    class Tempered(KalmanFilter):
        def evidence_log(self, yt):
            return super().evidence_log(yt) / 2

    out = getattr(Tempered(**arguments()), method)(YS, US)
    assert_estimates_equal(out._replace(log_likelihoods=2 * out.log_likelihoods), expected)


def test_assigning_a_matrix_to_P_points_to_the_covariance():
    with pytest.raises(TypeError, match=r"P must be a GaussPdf.*covariance is P\.R"):
        MODEL.filter().P = np.eye(3)


def test_kept_results_are_apart_from_each_other_and_from_the_filter():
    kalman = KalmanFilter([[1]], C=[[1]], Q=[[0]], R=[[1]], state_pdf=GaussPdf([0], [[1]]))
    noises, means, variances = np.ones((200, 1, 1)), [], []
    for R in noises:
        kalman.R = R
        kalman.bayes(np.ones(1))
        means.append(kalman.posterior().mean())
        variances.append(kalman.posterior().covariance())
        means[-1] *= 2
    counts = np.arange(1, 201)
    assert_allclose(np.ravel(means), 2 * counts / (counts + 1))
    assert_allclose(np.ravel(variances), 1 / (counts + 1))
    assert (noises == 1).all()
