"""What every Gaussian filter promises: current answers, gates, overrides, a prior of its own."""

import copy
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2, multivariate_normal, norm

import pybayes as pb
from pybayes.tests import gaussian_filters, radar
from pybayes.tests.gaussian_filters import KINDS, LINEAR, SINGLE, members, of_model, sensor, unit
from pybayes.tests.oracle import assert_estimates_equal, exact, random_model

MODEL = gaussian_filters.without_offsets(random_model(np.random.default_rng(0), 3, 2, 8))
LINEAR_CLASSES = [pb.KalmanFilter, pb.SquareRootKalmanFilter]

every_kind = pytest.mark.parametrize("kind", KINDS)


def move_the_mean(kind, filt):
    filt.P.mu[0] += 30
    return 30, 2


def widen_the_noise(kind, filt):
    for member in members(filt):
        member.R = [[899]]
    return 0, 900


def use_another_sensor(kind, filt):
    filt.update([60], **sensor(kind, [[1]], [[1]]))
    return 30, 1.5


@every_kind
@pytest.mark.parametrize("change", [move_the_mean, widen_the_noise, use_another_sensor])
def test_the_evidence_follows_a_change_after_predict(kind, change):
    filt = unit(kind)
    filt.predict()
    assert filt.evidence_log(30) == pytest.approx(-226.2655, abs=1e-4)
    mean, variance = change(kind, filt)
    assert filt.evidence_log(30) == pytest.approx(norm.logpdf(30, mean, variance**0.5))


@every_kind
@pytest.mark.parametrize("own", [True, False])
def test_scoring_an_observation_changes_nothing(kind, own):
    filt = of_model(kind, MODEL)
    filt.bayes([1, 2])
    C, R = (MODEL.C[0], MODEL.R[0]) if own else (np.eye(3) + 0.3, np.eye(3) + 0.5)
    y, before = np.arange(len(R), dtype=float), (filt.P.mean(), filt.S.mean(), filt.nis)
    v, S = y - C @ filt.P.mu, C @ filt.P.R @ C.T + R
    found = filt.innovation_of(y, **({} if own else sensor(kind, C, R)))
    assert_allclose(found.value, v)
    assert_allclose(found.cov, S)
    assert found.nis == pytest.approx(v @ np.linalg.solve(S, v))
    assert found.log_likelihood == pytest.approx(multivariate_normal.logpdf(v, cov=S))
    assert_array_equal(np.hstack([filt.P.mu, filt.S.mu, filt.nis]), np.hstack(before))


@every_kind
def test_what_the_model_rules_out_is_infinitely_far(kind):
    filt = gaussian_filters.make(kind, [[1]], [[1]], [[0]], [[0]], pb.GaussPdf([2], [[0]]))
    assert filt.innovation_of(3)[2:] == (np.inf, -np.inf)
    assert filt.run([2, 3, 2], gate=0.99).rejected.tolist() == [False, True, False]


@every_kind
@pytest.mark.parametrize("method", ["run", "smooth"])
def test_a_gate_makes_outliers_missing(kind, method):
    if (kind, method) == ("imm", "smooth"):
        return
    ys = 0.5 * np.random.default_rng(1).normal(size=(8, 2))
    clean = ys.copy()
    ys[[0, 3, 4, 7]] = [50, 0], [np.nan, -50], [np.nan] * 2, [0, 1e200]
    clean[[0, 3, 4, 7]] = np.nan
    filt, expected = of_model(kind, MODEL), exact(MODEL, clean)[method == "smooth"]
    out = getattr(filt, method)(ys, gate=0.999)
    assert np.flatnonzero(out.rejected).tolist() == [0, 3, 7]
    assert_estimates_equal(out, expected)
    assert_allclose(filt.P.mu, expected.means[-1])
    filt.bayes([50, 0])  # the gate was for that call alone
    assert filt.nis > 100
    assert filt.run(clean).rejected is None


@every_kind
@pytest.mark.parametrize("seen", [1, 2])
@pytest.mark.parametrize("factor", [0.999, 1.001])
def test_a_gate_counts_the_outputs_that_are_there(kind, seen, factor):
    eye = np.eye(2)
    filt = gaussian_filters.make(kind, eye, eye, 0 * eye, eye, pb.GaussPdf([0, 0], eye))
    y = [factor * np.sqrt(2 * chi2.ppf(0.9, seen)), 0 if seen == 2 else np.nan]
    assert filt.run([y], gate=0.9).rejected[0] == (factor > 1)


@pytest.mark.parametrize("cls", LINEAR_CLASSES)
def test_a_gate_with_controls_and_varying_matrices(cls):
    model = random_model(np.random.default_rng(2), 3, 2, 5, varying=True)
    ys = model.d.copy()
    ys[2] = 100
    out = model.filter(cls).smooth(ys, model.controls(), gate=1 - 1e-9, **model.per_step())
    ys[2] = np.nan
    assert_estimates_equal(out, exact(model, ys)[1])


@pytest.mark.parametrize("make", [radar.extended, radar.unscented])
def test_a_gate_lets_a_bearing_wrap(make):
    ys = radar.simulate(np.random.default_rng(0), [radar.A] * 24)[1]
    ys[5, 1] -= 1
    assert np.flatnonzero(make().run(ys, gate=0.99999).rejected).tolist() == [5]


@every_kind
@pytest.mark.parametrize("gate", [0, 0.01, 9.21, np.nan])
def test_a_gate_is_a_probability(kind, gate):
    filt = unit(kind)
    with pytest.raises(ValueError, match="gate must be"):
        filt.run([4], gate=gate)
    assert filt.P.mu == 0


@pytest.mark.parametrize("cls", LINEAR_CLASSES)
@pytest.mark.parametrize(
    "step",
    [
        lambda k: k.predict(),
        lambda k: k.bayes(np.nan),
        lambda k: k.run([np.nan]),
        lambda k: k.smooth([np.nan]),
        lambda k: k.run([99], gate=0.9),
        lambda k: pb.FixedLagSmoother(k, 1).predict(),
    ],
)
def test_a_property_gives_a_matrix(cls, step):
    class Doubling(cls):
        A = property(lambda self: [[2]])
        Q = property(lambda self: [[5]])

    kalman = Doubling([[1]], C=[[1]], Q=[[0]], R=[[1]], state_pdf=pb.GaussPdf([1], [[1]]))
    step(kalman)
    assert_allclose([kalman.P.mu[0], kalman.P.R[0, 0]], [2, 9])


@pytest.mark.parametrize("cls", [pb.ExtendedKalmanFilter, pb.UnscentedKalmanFilter])
def test_a_method_gives_the_transition(cls):
    class Doubling(cls):
        Q = property(lambda self: [[5]])

        def f(self, x):
            return 2 * x

    filt = Doubling(lambda x: x, lambda x: x, [[0]], [[1]], pb.GaussPdf([1], [[1]]))
    filt.predict()
    assert_allclose([filt.P.mu[0], filt.P.R[0, 0]], [2, 9])


@every_kind
@pytest.mark.parametrize("name", ["bayes", "predict", "update", "evidence_log"])
@pytest.mark.parametrize("gate", [None, 0.999])
def test_run_calls_a_method_that_is_replaced_on_the_instance(kind, name, gate):
    filt, calls = unit(kind), []
    filt.bayes(np.nan)
    method = getattr(filt, name)
    setattr(filt, name, lambda *arguments: (calls.append(name), method(*arguments))[1])
    assert_allclose(filt.run([2, 4], gate=gate).means, [[1], [2]])
    assert len(calls) == 2


@pytest.mark.parametrize("cls", LINEAR_CLASSES)
def test_a_method_that_a_class_gains_later_counts(cls):
    class Late(cls):
        pass

    kalman = Late([[1]], C=[[1]], Q=[[0]], R=[[1]], state_pdf=pb.GaussPdf([0], [[1]]))
    kalman.bayes(2)
    Late.update = lambda self, yt, cond=None: None
    kalman.bayes(50)
    assert_allclose(kalman.P.mu, [1])


@pytest.mark.parametrize("cls", LINEAR_CLASSES)
def test_the_smoother_follows_a_fading_memory(cls):
    class Fading(cls):
        def predict(self, cond=None):
            super().predict(cond)
            self.P.R *= 2

    kalman = Fading([[1]], C=[[1]], Q=[[0]], R=[[1]], state_pdf=pb.GaussPdf([0], [[1]]))
    assert_allclose(kalman.smooth([0, 0, 0, 8]).means.ravel(), np.array([16, 32, 64, 128]) / 31)


@pytest.mark.parametrize("kind", SINGLE)
@pytest.mark.parametrize("first_is_gone", [False, True])
def test_a_prior_of_two_filters_is_shared_and_told(kind, first_is_gone):
    prior = pb.GaussPdf([0], [[1]])
    first = unit(kind, prior=prior)
    if first_is_gone:  # as in a tuning loop
        first.run([4])
        del first
    with pytest.warns(pb.PyBayesWarning, match="new GaussPdf") as caught:
        second = unit(kind, prior=prior)
    assert caught[0].filename == gaussian_filters.__file__
    assert second.posterior() is prior
    with pytest.warns(pb.PyBayesWarning, match="new GaussPdf"):
        unit(kind).P = prior


@pytest.mark.parametrize("kind", SINGLE)
def test_a_shallow_copy_is_told_once_both_step(kind):
    filt = unit(kind)
    twin = copy.copy(filt)
    filt.bayes(1)
    with pytest.warns(pb.PyBayesWarning, match="deepcopy"):
        twin.bayes(1)


@pytest.mark.parametrize("kind", [*LINEAR, "extended"])
def test_what_shares_nothing_is_not_told(kind):
    prior = pb.GaussPdf([0], [[1]])
    unit(kind, prior=prior)  # dropped unused
    filt = unit(kind, prior=prior)
    filt.bayes(4)
    filt.P = filt.P
    for other in (copy.deepcopy(filt), pickle.loads(pickle.dumps(filt))):
        other.bayes(5)
    unit(kind, prior=copy.deepcopy(prior)).bayes(5)
    assert_allclose(prior.mu, [2])


@every_kind
@pytest.mark.parametrize("by_steps", [False, True])
def test_a_gate_that_shuts_out_the_rest_is_told(kind, by_steps):
    filt, ys = unit(kind), [0, 50, 0, np.nan, *[50] * 10, np.nan]
    if by_steps:
        filt.posterior = filt.posterior
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(pb.PyBayesWarning, match=r"from ys\[4\] on"):
            filt.run(ys, gate=0.999)
    assert filt.P.R == 1
    assert filt.run([*ys, 0], gate=0.999).rejected.sum() == 11


@pytest.mark.parametrize("kind", SINGLE)
def test_noise_for_one_call_may_vary(kind):
    filt = unit(kind)
    assert_allclose(filt.smooth([6, 6], R=pb.PerStep([1, 0.25])).means, 5)
    assert filt.R == 1
    with pytest.raises(ValueError, match=r"give PerStep\(Q\)"):
        filt.run([1, 2], Q=np.ones((2, 1, 1)))
    with pytest.raises(ValueError, match="Q"):
        filt.run([1, 2], Q=pb.PerStep([1, 2, 3]))
    with pytest.raises(TypeError, match="unexpected argument 'H'"):
        filt.run([1, 2], H=[[1]])
    assert_allclose(filt.run([12]).means, 6)


@pytest.mark.parametrize("kind", SINGLE)
@pytest.mark.parametrize("lagged", [False, True])
def test_a_memory_may_fade_after_the_update(kind, lagged):
    filt, ys = unit(kind, prior=pb.GaussPdf([0], [[2]])), [0, 0, 0, 8]
    update = filt.update

    def fading(yt, cond=None):
        update(yt, cond)
        filt.P.R *= 2

    filt.update = fading
    if lagged:
        smoother = pb.FixedLagSmoother(filt, 3)
        for y in ys:
            smoother.bayes(y)
    out = smoother.window() if lagged else filt.smooth(ys)
    assert_allclose(out.means.ravel(), np.array([16, 32, 64, 128]) / 31)


@every_kind
@pytest.mark.parametrize("by_steps", [False, True])
def test_an_impossible_observation_is_named(kind, by_steps):
    filt = unit(kind)
    if by_steps:
        filt.posterior = filt.posterior
    with pytest.raises(ValueError, match=r"ys\[3\]|step 3"):
        filt.run([0, 0, 0, 1e200, 0, 0])


@every_kind
@pytest.mark.parametrize("name", ["x", "F", "H"])
def test_an_attribute_that_only_filterpy_reads_is_told(kind, name):
    filt = unit(kind)
    setattr(filt, name, np.ones((1, 1)))
    with pytest.warns(pb.PyBayesWarning, match=f"ignores its attribute {name}"):
        filt.bayes(1)
