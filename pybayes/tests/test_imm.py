"""The interacting multiple model filter, against the cases in which it is exact."""

import copy
import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

from pybayes import (
    ExtendedKalmanFilter,
    GaussPdf,
    IMMFilter,
    KalmanFilter,
    SquareRootKalmanFilter,
    UnscentedKalmanFilter,
)
from pybayes.tests import radar
from pybayes.tests.oracle import assert_estimates_equal, exact, random_model, with_gaps

NAN, ONE = np.nan, [[1]]
SWITCH = np.array([[0.9, 0.1], [0.3, 0.7]])


def same(x):
    return x


def walk(Q=1):
    return KalmanFilter(ONE, None, ONE, None, [[Q]], ONE, GaussPdf([0], [[0]]))


def pair(second=None):
    return IMMFilter([walk(), second or walk(9)], SWITCH.copy(), [0.5, 0.5])


def everything(imm):
    pdfs = [pdf for each in (imm, *imm.filters) for pdf in (each.P, each.S)]
    moments = [np.append(pdf.mu, pdf.R) for pdf in pdfs]
    return np.concatenate([*moments, imm.mode_probs, imm.innovation, [imm.evidence_log(1)]])


def mixture(weights, means, covs):
    mean = weights @ means
    return mean, np.tensordot(weights, covs, 1) + (means - mean).T * weights @ (means - mean)


def test_modes_of_one_model_and_any_kind_give_the_kalman_answer():
    rng = np.random.default_rng(0)
    model = random_model(rng, 3, 2, 8)
    A, C, ys = model.A[0], model.C[0], with_gaps(rng, rng.normal(size=(8, 2)))
    unscented = UnscentedKalmanFilter(
        lambda x, u: A @ x + u[:3], lambda x, u: C @ x + u[3:],
        model.Q[0], model.R[0], GaussPdf(model.mean, model.cov),
    )  # fmt: skip
    nested = IMMFilter([model.filter(), model.filter()], SWITCH, [1, 0])
    modes = [model.filter(), model.filter(SquareRootKalmanFilter), unscented, nested]
    transition, probs = rng.dirichlet(np.ones(4), 4), rng.dirichlet(np.ones(4))
    imm = IMMFilter(modes, transition, probs)
    assert_estimates_equal(imm.run(ys, model.controls()), exact(model, ys)[0])
    assert_allclose(imm.mode_probs, probs @ np.linalg.matrix_power(transition, 8))


@pytest.mark.parametrize("case", ["no switching", "no memory", "one step"])
def test_agrees_with_the_sum_over_all_sequences_of_modes(case):
    """These are the cases in which merging the modes loses nothing."""
    rng, steps = np.random.default_rng(1), 1 if case == "one step" else 4
    models = [random_model(rng, 2, 2, steps) for _ in range(2)]
    for model in models:
        model.A[:] *= case != "no memory"
        model.b[:], model.d[:] = models[0].b, models[0].d
        model.mean[:], model.cov[:] = models[0].mean, models[0].cov
    transition, start = np.eye(2) if case == "no switching" else SWITCH, np.array([0.4, 0.6])
    ys = rng.normal(size=(steps, 2))
    ys[0, 1] = NAN

    paths, logs, ends = [], [], []
    for path in itertools.product(range(2), repeat=steps):
        if chance := (start @ transition)[path[0]] * transition[path[:-1], path[1:]].prod():
            parts = {x: np.array([getattr(models[k], x)[0] for k in path]) for x in "AQCR"}
            out = exact(models[0]._replace(**parts), ys)[0]
            paths.append(path[-1])
            logs.append(np.log(chance) + out.log_likelihoods.sum())
            ends.append((out.means[-1], out.covs[-1]))
    weights = np.exp(logs - logsumexp(logs))
    mean, cov = mixture(weights, *map(np.array, zip(*ends, strict=True)))

    imm = IMMFilter([model.filter() for model in models], transition, start)
    assert_allclose(imm.run(ys, models[0].controls()).log_likelihoods.sum(), logsumexp(logs))
    assert_allclose(imm.mode_probs, np.bincount(paths, weights))
    assert_allclose(imm.P.mu, mean)
    assert_allclose(imm.P.R, cov)


def test_the_prediction_is_the_mixture():
    imm = pair()
    imm.bayes(2)
    probs, variances = np.array([0.6, 0.4]), np.array([2, 10])
    for y in (2, -5):
        density = probs @ (np.exp(-0.5 * y * y / variances) / np.sqrt(2 * np.pi * variances))
        assert_allclose(imm.evidence_log(y), np.log(density))
    assert_allclose([imm.S.R[0, 0], imm.innovation[0], imm.nis], [5.2, 2, 4 / 5.2])


def test_halves_make_a_step_and_a_gap_moves_only_the_chain():
    whole, halves = pair(), pair()
    for y in (1, 5, NAN, -2):
        predicted = halves.mode_probs @ SWITCH
        whole.bayes(y)
        halves.predict()
        assert_allclose(halves.mode_probs, predicted)
        halves.update(y)
        assert_allclose(everything(halves), everything(whole))
        if np.isnan(y):
            assert_allclose(whole.mode_probs, predicted)
            assert whole.evidence_log(y) == 0


def test_another_sensor():
    twice, once = pair(), pair()
    twice.bayes(1)
    twice.update(3)
    once.predict()
    once.update([1, 3], sensor={"C": [[1], [1]], "R": np.eye(2)})
    assert once.innovation.shape == (2,)
    assert_allclose(once.mode_probs, twice.mode_probs)
    assert_allclose(once.P.R, twice.P.R)


def test_an_outlier_does_not_underflow():
    imm = pair()
    imm.bayes(1000)
    assert_array_equal(imm.mode_probs, [0, 1])
    assert_allclose(imm.evidence_log(1000), np.log(0.4) - 0.5 * (1e5 + np.log(20 * np.pi)))


def test_an_unreachable_mode_is_harmless():
    imm = IMMFilter([walk(), walk(9)], [[1, 0], [1, 0]], [1, 0])
    assert_estimates_equal(imm.run([1, 50, 3]), walk().run([1, 50, 3]))


def test_angles_are_mixed_the_short_way_round():
    def compass(degrees):
        prior = GaussPdf([np.radians(degrees)], [[0]])
        return ExtendedKalmanFilter(same, same, [[0]], ONE, prior, state_angles=0, obs_angles=0)

    imm = IMMFilter([compass(179), compass(-177)], np.full((2, 2), 0.5), [0.5, 0.5])
    for _ in range(2):
        assert_allclose(np.degrees([imm.P.mu[0], imm.P.R[0, 0] ** 0.5]), [-179, 2])
        assert_allclose(np.degrees(imm.S.mu), -179)
        imm.predict()
    imm.update(np.radians(178))
    assert_allclose(np.degrees(imm.innovation), -3)


def test_a_failure_in_one_mode_undoes_all():
    def h(x):
        return x if x[0] < 50 else NAN

    imm = pair(ExtendedKalmanFilter(same, h, [[9]], ONE, GaussPdf([0], [[0]])))
    imm.bayes(1)
    before = everything(imm)
    with pytest.raises(ValueError, match=r"in filters\[1\]: at step 2: the result of h must be"):
        imm.run([1000, 1])
    assert_array_equal(everything(imm), before)
    imm.filters[1].h = lambda x: NAN
    with pytest.raises(ValueError, match="at step 1"):
        imm.bayes(1)
    assert_array_equal(everything(imm), before)


def test_edits_count():
    imm = pair()
    imm.bayes(4)
    imm.P.mu[0], imm.P.R = 10, [[2]]
    imm.mode_probs, imm.transition_probs[:] = [1, 0], np.eye(2)
    imm.bayes(14)
    assert_allclose([imm.P.mu[0], imm.P.R[0, 0]], [13, 0.75])
    imm.filters[0].P.mu = [0]
    imm.predict()
    assert_allclose(imm.P.mu, 0)
    imm.mode_probs[0] = 2
    with pytest.raises(ValueError, match="mode_probs must sum to 1"):
        imm.predict()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_resume(clone):
    imm = pair()
    imm.run([1, 5])
    resumed = clone(imm)
    assert_array_equal(everything(resumed), everything(imm))
    assert_estimates_equal(resumed.run([2, 3]), imm.run([2, 3]), 0)


def test_an_overriding_update_is_used():
    class Deaf(IMMFilter):
        def update(self, yt, cond=None):
            pass

    assert_allclose(Deaf([walk()], ONE, [1]).run([5, 5]).covs.ravel(), [1, 2])


@pytest.mark.parametrize(
    ("filters", "transition", "probs", "error", "message"),
    [
        ([], ONE, [1], ValueError, "the number of filters must be at least 1"),
        (walk(), ONE, [1], TypeError, "filters must be a sequence"),
        ([walk(), None], SWITCH, [1, 0], TypeError, r"filters\[1\] must be a Gaussian filter"),
        ([walk(), radar.extended()], SWITCH, [1, 0], ValueError, r"filters\[1\] has 4 states"),
        ([walk()] * 2, SWITCH, [1, 0], ValueError, "share one state_pdf"),
        ([walk()], SWITCH, [1], ValueError, r"transition_probs must have shape \(1, 1\)"),
        ([walk(), walk()], SWITCH.T, [1, 0], ValueError, "each row of transition_probs must sum"),
        ([walk(), walk()], SWITCH, [2, -1], ValueError, "mode_probs must not be negative"),
    ],
)
def test_bad_arguments(filters, transition, probs, error, message):
    with pytest.raises(error, match=message):
        IMMFilter(filters, transition, probs)


def test_there_is_no_smoother():
    with pytest.raises(NotImplementedError, match="IMMFilter has no smoother"):
        pair().smooth([1])
