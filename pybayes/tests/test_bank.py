"""`KalmanBank` against separate Kalman filters and closed forms."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pybayes as pb
from pybayes.tests.twins import needs_compiled, numpy_twin, on_vector_path, running_twin


def covariances(rng, n, *count):
    roots = rng.normal(size=(*count, n, n + 2))
    return roots @ roots.swapaxes(-1, -2) / n


def random_bank(n=4, j=2, members=11, seed=0):
    rng = np.random.default_rng(seed)
    A, C = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(j, n))
    bank = pb.KalmanBank(A, C, covariances(rng, n), covariances(rng, j))
    bank.add(rng.normal(size=(members, n)), covariances(rng, n, members))
    return bank, rng


def separate(bank, mean, cov):
    prior = pb.GaussPdf(mean.copy(), cov.copy())
    return pb.KalmanFilter(bank.A, C=bank.C, Q=bank.Q, R=bank.R, state_pdf=prior)


def assert_members(bank, filters):
    assert len(bank) == len(filters)
    for mean, cov, kalman in zip(bank.means, bank.covs, filters, strict=True):
        assert_allclose(mean, kalman.P.mu, rtol=1e-9, atol=1e-10)
        assert_allclose(cov, kalman.P.R, rtol=1e-9, atol=1e-10)
        assert_array_equal(cov, cov.T)


@pytest.mark.parametrize(("n", "j"), [(1, 1), (2, 3), (4, 2), (6, 3), (7, 4), (9, 6)])
def test_equals_separate_filters_under_births_deaths_and_gaps(n, j):
    bank, rng = random_bank(n, j, members=0, seed=n)
    filters = []

    def one_or_stack(make, count, own):
        given = [None, make(), make(count)][rng.integers(3)]
        return given, np.broadcast_to(own if given is None else given, (count, *own.shape))

    for _ in range(12):
        born = rng.integers(7)
        means, covs = rng.normal(size=(born, n)), covariances(rng, n, born)
        bank.add(means, covs)
        filters += [separate(bank, mean, cov) for mean, cov in zip(means, covs, strict=True)]
        count = len(bank)

        A, As = one_or_stack(lambda *k: rng.normal(size=(*k, n, n)) / n**0.5, count, bank.A)
        Q, Qs = one_or_stack(lambda *k: covariances(rng, n, *k), count, bank.Q)
        bank.predict(A, Q)
        for i, kalman in enumerate(filters):
            kalman.A, kalman.Q = As[i], Qs[i]
            kalman.predict()
        assert_members(bank, filters)

        rows = rng.integers(max(count, 1), size=rng.integers(count + 1))  # some are repeated
        ys = rng.normal(size=(len(rows), j))
        ys[rng.random(ys.shape) < rng.choice([0, 0.3])] = np.nan
        R, Rs = one_or_stack(lambda *k: covariances(rng, j, *k), count, bank.R)
        distances = bank.distances(ys, R)
        assert distances.shape == (count, len(ys))
        for (i, d), distance in np.ndenumerate(distances):
            seen, state = ~np.isnan(ys[d]), filters[i].P
            v, S = (ys[d] - bank.C @ state.mu)[seen], bank.C @ state.R @ bank.C.T + Rs[i]
            assert distance == pytest.approx(v @ np.linalg.solve(S[seen][:, seen], v), rel=1e-8)

        R, Rs = one_or_stack(lambda *k: covariances(rng, j, *k), len(rows), bank.R)
        for row, y, noise, score in zip(rows, ys, Rs, bank.update(ys, rows, R), strict=True):
            filters[row].R = noise
            filters[row].update(y)
            assert score == pytest.approx(filters[row].evidence_log(y), rel=1e-9)
        assert_members(bank, filters)

        alive = rng.random(count) < 0.85
        bank.keep(alive if rng.integers(2) else np.flatnonzero(alive))
        filters = [kalman for kalman, lives in zip(filters, alive, strict=True) if lives]


def test_a_member_does_not_depend_on_its_neighbours():
    bank, rng = random_bank(members=19)
    ys, alone = rng.normal(size=(19, 2)), copy.copy(bank)
    ys[::3, 0] = np.nan
    alone.keep([13])
    for each, given in ((bank, ys), (alone, ys[[13]])):
        each.predict()
        each.update(given)
    assert_allclose(alone.means[0], bank.means[13], rtol=1e-14)
    assert_allclose(alone.covs[0], bank.covs[13], rtol=1e-14)


def test_a_vague_prior_meets_a_precise_sensor():
    bank = pb.KalmanBank([[1, 1], [0, 1]], [[1, 0]], np.zeros((2, 2)), [[1e-6]])
    bank.add([0, 0], [[3e12, 1e12], [1e12, 2e12]])
    bank.update([5])
    assert_allclose(bank.covs[0], [[1e-6, 1e-6 / 3], [1e-6 / 3, 5e12 / 3]], rtol=1e-12)
    assert_allclose(bank.means[0], [5, 5 / 3], rtol=1e-12)


def test_far_from_the_origin_and_in_other_units():
    bank, rng = random_bank(3, 3)
    bank.C, ys, units = np.eye(3), rng.normal(size=(11, 3)), np.array([1e-9, 1, 1e9])
    squared = np.outer(units, units)
    other = pb.KalmanBank(bank.A, bank.C, bank.Q, bank.R * squared)
    other.add((bank.means + 1e6) * units, bank.covs * squared)
    assert_allclose(other.distances((ys + 1e6) * units), bank.distances(ys), rtol=1e-7)
    assert_allclose(other.update((ys + 1e6) * units), bank.update(ys), rtol=1e-7)
    assert_allclose(other.covs / squared, bank.covs, rtol=1e-10)


def test_exact_outputs():
    bank = pb.KalmanBank(np.eye(2), [[0.3, 0], [0, 1]], np.zeros((2, 2)), np.diag([0, 1.0]))
    bank.add([[0, 0], [1, 0]], [[[0.7, 0], [0, 1]], [[0, 0], [0, 1]]])
    assert_allclose(bank.distances([[0.3, 2], [0.6, 0]]), [[1 / 0.7 + 2, 4 / 0.7], [2, np.inf]])
    bank.update([[0.6, np.nan]], [0])
    assert_array_equal(bank.covs[0], np.diag([0, 1]))
    assert_allclose(bank.update([[0.6, np.nan], [0.3, 0]]), [0, -0.5 * np.log(4 * np.pi)])
    with pytest.raises(ValueError, match=r"ys\[1\], for member 0, is impossible"):
        bank.update([[0.3, 0], [0.3, 0]], [1, 0])
    assert_allclose(bank.covs[1], np.diag([0, 0.5]))


def test_an_output_that_repeats_another_adds_nothing():
    bank, rng = random_bank(3, 2)
    mix, ys = np.array([[1, 0], [0, 1], [0, 0.3]]), rng.normal(size=(11, 2))
    other = pb.KalmanBank(bank.A, mix @ bank.C, bank.Q, mix @ bank.R @ mix.T)
    other.add(bank.means, bank.covs)
    assert_allclose(other.distances(ys @ mix.T), bank.distances(ys))
    assert_allclose(other.update(ys @ mix.T), bank.update(ys))
    assert_allclose(other.covs, bank.covs)


def test_rounding_is_not_scored_as_variance():
    """Outputs without noise, more of them than the states that they determine."""
    rng = np.random.default_rng(0)
    for _ in range(40):
        C, roots = rng.normal(size=(5, 3)), rng.normal(size=(4, 3, 3))
        bank = pb.KalmanBank(np.eye(3), C, np.zeros((3, 3)), np.zeros((5, 5)))
        bank.add(np.zeros((4, 3)), roots @ roots.swapaxes(1, 2))
        draws = rng.normal(size=(4, 3))
        states, volumes = np.einsum("iab,ib->ia", roots, draws), np.linalg.det(C[:3] @ roots)
        expected = -0.5 * (3 * np.log(2 * np.pi) + (draws**2).sum(1) + np.log(volumes**2))
        scores = bank.update(np.tile(states @ C.T, (2, 1)), [0, 1, 2, 3] * 2)
        assert_allclose(scores, [*expected, 0, 0, 0, 0], atol=1e-5)
        assert_allclose(bank.means, states, atol=1e-6)


def test_a_series_without_noise_is_scored_until_it_is_determined():
    rng = np.random.default_rng(0)
    for n in [2, 3, 4, 5, 6] * 12:
        A, C = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(1, n))
        A = A if rng.integers(2) else np.vstack([-np.ones(n), np.eye(n - 1, n)])  # seasons
        C = C if rng.integers(2) else np.eye(1, n)
        bank, root = pb.KalmanBank(A, C, np.zeros((n, n)), [[0]]), rng.normal(size=(n, n))
        bank.add(np.zeros(n), root @ root.T)
        maps = np.vstack([C @ np.linalg.matrix_power(A, t) @ root for t in range(1, 13)])
        draw, total = rng.normal(size=n), 0
        for y in maps @ draw:
            bank.predict()
            total += bank.update([y])[0]
        volume = np.linalg.det(maps[:n])
        assert total == pytest.approx(
            -0.5 * (n * np.log(2 * np.pi) + draw @ draw + np.log(volume**2)), abs=1e-4
        )


def test_a_singular_sensor_takes_stacks_and_an_empty_bank():
    bank, rng = random_bank(members=0)
    bank.R = np.diag([0, 1])
    bank.predict(np.empty((0, 4, 4)))
    bank.add(rng.normal(size=(3, 4)), covariances(rng, 4, 3))
    filters = [separate(bank, mean, cov) for mean, cov in zip(bank.means, bank.covs, strict=True)]
    As, Rs, ys = rng.normal(size=(3, 4, 4)), [bank.R, np.eye(2), 0 * bank.R], np.ones((3, 2))
    ys[0, 1] = np.nan
    bank.predict(As)
    bank.update(ys, R=Rs)
    for kalman, A, R, y in zip(filters, As, Rs, ys, strict=True):
        kalman.A, kalman.R = A, R
        kalman.bayes(y)
    assert_members(bank, filters)


def test_one_member_may_be_edited_whatever_rounding_has_left_of_the_others():
    bank, rng = random_bank(3, 3, members=40)
    bank.R = np.diag([1e-40, 1e-40, 1e-30])
    bank.update(rng.normal(size=(40, 3)))
    bank.covs[0] = np.eye(3)
    bank.predict(np.eye(3), np.eye(3))
    assert_allclose(bank.covs[:2], [2 * np.eye(3), np.eye(3)], atol=1e-12)


@pytest.mark.parametrize("y", [[1, 2], [1, np.nan]])
def test_distances_that_overflow_are_refused(y):
    bank, _ = random_bank()
    bank.C *= 1e200
    with pytest.raises(FloatingPointError, match="overflowed"):
        bank.distances([y])


def test_nothing_to_do():
    bank, _ = random_bank(members=0)
    bank.add([], np.eye(4))
    bank.add([], [])
    bank.predict(Q=[])
    bank.keep([])
    assert bank.distances([[1, 2], [np.nan, 1]]).shape == (0, 2)
    assert bank.update([]).shape == (0,)
    assert (len(bank), bank.means.shape, bank.covs.shape) == (0, (0, 4), (0, 4, 4))
    bank.add(np.ones(4), np.eye(4))
    assert bank.distances([]).shape == (1, 0)
    assert bank.update([], [], R=[]).shape == (0,)
    assert bank.update([[None, np.nan]]) == 0
    assert_array_equal(bank.covs, [np.eye(4)])


def test_keep_orders_and_copies_members():
    bank, _ = random_bank()
    means = bank.means
    bank.keep(np.array([3, 0, 3], np.uint8))
    assert_array_equal(bank.means, means[[3, 0, 3]])
    bank.update([[1, 2]], [False, False, True])
    assert_array_equal(bank.means[:2], means[[3, 0]])
    assert (bank.means[2] != means[3]).all()


def test_results_and_arguments_do_not_change():
    bank, rng = random_bank(members=0)
    means, covs, ys = rng.normal(size=(3, 4)), covariances(rng, 4, 3), rng.normal(size=(3, 2))
    bank.add(means, covs)
    held = [means, covs, ys, bank.means, bank.covs, bank.distances(ys), bank.update(ys), bank.means]
    before = copy.deepcopy(held)
    bank.predict()
    bank.update(bank.distances(ys)[:, :2])
    for array, copied in zip(held, before, strict=True):
        assert_array_equal(array, copied)


def test_edits_count_and_are_checked():
    bank = pb.KalmanBank([[1]], [[1]], [[0]], [[1]])
    bank.add([1, 2], [[1]])
    bank.means[1] += 3
    bank.covs *= 2
    bank.A[0, 0], bank.Q = 2, [[1]]
    bank.predict()
    assert (bank.means.tolist(), bank.covs.tolist()) == ([[2], [10]], [[[9]], [[9]]])
    bank.covs[1] = -1
    with pytest.raises(ValueError, match=r"covs\[1\] must be positive semi-definite"):
        bank.predict()


def test_a_subclass_may_supply_a_matrix():
    class Doubling(pb.KalmanBank):
        A = property(lambda self: [[2]])
        C = property(lambda self: [[3]])

    bank = Doubling([[1]], [[1]], [[0]], [[4]])
    bank.add([1], [[1]])
    bank.predict()
    assert bank.distances([26]) == pytest.approx(10)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_goes_its_own_way(clone):
    bank, rng = random_bank()
    bank.means[0], bank.label = 7, "cars"
    twin, ys = clone(bank), rng.normal(size=(11, 2))
    twin.means[1] = bank.means[1]
    scores = twin.update(ys)
    assert twin.label == "cars"
    assert_array_equal(bank.means[0], 7)
    assert_array_equal(bank.update(ys), scores)
    assert_array_equal(bank.covs, twin.covs)


Y = np.zeros((2, 2))
BAD = [
    (lambda b: b.add(np.zeros((2, 3)), np.eye(4)), r"means must have shape \(M, 4\)"),
    (lambda b: b.add(np.full(4, np.nan), np.eye(4)), "means must be finite"),
    (lambda b: b.add(np.zeros((2, 4)), [np.eye(4)] * 3), "one for each row of means"),
    (lambda b: b.add(np.zeros((2, 4)), [np.eye(4), -np.eye(4)]), r"covs\[1\] must be positive"),
    (lambda b: b.keep([11]), r"rows must lie in \[0, 11\)"),
    (lambda b: b.keep([True, False]), r"as a mask, must have shape \(11,\)"),
    (lambda b: b.keep([0.5]), "rows must hold integers"),
    (lambda b: b.keep(np.ma.masked_equal([0, 1], 1)), "masked"),
    (lambda b: b.predict(A=np.zeros((10, 4, 4))), "A must .* one for each member"),
    (lambda b: b.predict(Q=np.triu(np.ones((4, 4)))), "Q must be symmetric"),
    (lambda b: b.predict(A=np.eye(4) * 1e200), "overflowed in member 0"),
    (lambda b: b.distances([1, 2]), r"ys must have shape \(M, 2\)"),
    (lambda b: b.distances([[1, np.inf]]), "ys must be finite"),
    (lambda b: b.distances(Y, [np.eye(2)] * 2), "one for each member"),
    (lambda b: b.update(Y), "each of the 11 members"),
    (lambda b: b.update(Y, [1]), "each of the 1 chosen rows"),
    (lambda b: b.update(Y, [0, -1]), "got -1"),
    (lambda b: b.update(Y, [0, 1], [np.eye(2)] * 11), "one for each row of ys"),
    (lambda b: b.update([[0, 0], [1e200, 0]], [0, 1]), "impossible"),
    (lambda b: setattr(b, "means", np.zeros((3, 4))), r"means must have shape \(11, 4\)"),
    (lambda b: pb.KalmanBank(b.A[:3], b.C, b.Q, b.R), "A must have shape"),
    (lambda b: pb.KalmanBank(b.A, b.C.T, b.Q, b.R), r"C must have shape \(j, 4\)"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_leaves_the_bank_as_it_was(call, message):
    bank, _ = random_bank()
    before = pickle.dumps(bank)
    with pytest.raises((ValueError, TypeError, FloatingPointError), match=message):
        call(bank)
    assert pickle.dumps(bank) == before


def kernel_results(twin=None):
    twin, results = twin or running_twin("_bank"), []
    for n, j, members, count in [(1, 1, 1, 1), (3, 2, 9, 2), (6, 3, 17, 13), (5, 7, 8, 21)]:
        bank, rng = random_bank(n, j, members)
        state, ys = (bank.means, bank.covs), rng.normal(size=(count, j))
        results += twin.predict(*state, bank.A * (rng.random((members, n, n)) < 0.2), bank.Q)
        results += [twin.distances(*state, bank.C, covariances(rng, j, members), ys)]
        ys[rng.random(ys.shape) < 0.1] = np.nan
        results += twin.update(*state, bank.C, bank.R, ys, rng.integers(members, size=count))
    return np.concatenate([result.ravel() for result in results])


@needs_compiled
def test_twins_agree_on_each_vector_path():
    expected = kernel_results(numpy_twin("_bank"))
    assert_allclose(kernel_results(), expected, rtol=1e-9, atol=1e-11)
    assert_allclose(on_vector_path("generic", kernel_results), expected, rtol=1e-9, atol=1e-11)
