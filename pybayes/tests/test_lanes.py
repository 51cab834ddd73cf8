"""The lane filter against the dense joint Gaussian, and its twins against each other."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pybayes.tests.interrupts import interrupted_after
from pybayes.tests.twins import needs_compiled, numpy_twin, on_vector_path
from pybayes.wrappers._lanes import LaneFilter

STEPS = 40


def example(seed, members=11, diffuse=True):
    """Three mixing states, four static seasons and a regressor, with every kind of term."""
    rng = np.random.default_rng(seed)
    seasons = 3 + np.arange(4)
    terms = {
        "A": [(i, j, (i + j) % 3, 0.4 * rng.normal()) for i in (2, 0) for j in (0, 1, 2)],
        "Q": [(0, 0, 0, 1.0), (2, 2, 1, 1.0), (0, 2, -1, 0.1), (seasons, seasons, 2, 0.3)],
        "C": [(0, 0, -1, 1.0), (0, 2, 1, 0.5), (0, seasons, -1, 1.0), (0, 7, -1, rng.random(50))],
        "R": [(0, 0, 3, 1 + rng.random(7))],
        "offset": [(0, 0, 2, rng.normal(size=5)), (0, 0, -1, 2.0)],
        "cov": [(i, i, i % 4, 2.0) for i in range(8)] + [(1, 5, -1, 0.2)],
        "diffuse": [(0, 7, -1, 1.0), (1, 3, -1, 1.0), (1, 6, -1, -1.0), (2, 4, -1, 2.0)] * diffuse,
    }
    ys = rng.normal(size=(2, STEPS))
    ys[:, [0, 5, 6, 30]] = np.nan
    return terms, 0.5 + rng.random((members, 4)), ys


def dense(terms, values, step, shape, symmetric=False):
    matrix = np.zeros(shape)
    for term in terms:
        i, j, slot, weight = [np.ravel(x)[step % np.size(x)] for x in term]
        matrix[i, j] += weight * (1 if slot < 0 else values[slot])
    return matrix + (matrix - np.diag(np.diag(matrix))).T if symmetric else matrix


def joint(terms, values, first, n=8, k=3):
    """The mean, diffuse design and covariance of all observations followed by the last state."""
    A = dense(terms["A"], values, 0, (n, n))
    A += np.diag(~A.any(1))
    size = n * (STEPS + 1)
    sources, state, rows = np.zeros((size, size)), np.eye(n, size), []
    sources[:n, :n] = dense(terms["cov"], values, 0, (n, n), True)
    for t in range(STEPS):
        rows.append(dense(terms["C"], values, first + t, (1, n)) @ state)
        new = slice(n * (t + 1), n * (t + 2))
        sources[new, new] = dense(terms["Q"], values, first + t, (n, n), True)
        state = A @ state + np.eye(n, size, new.start)
    effects = np.vstack([*rows, state])
    mean, noise = [
        [dense(terms[name], values, first + t, (1, 1)).item() for t in range(STEPS)] + [0] * n
        for name in ("offset", "R")
    ]
    design = effects[:, :n] @ dense(terms["diffuse"], values, 0, (k, n)).T
    return np.array(mean), design[:, design.any(0)], effects @ sources @ effects.T + np.diag(noise)


def krige(mean, design, cov, ys, seen, wanted):
    """Generalised least squares: log_det, squares, and the moments of the `wanted` entries."""
    precision, X = np.linalg.inv(cov[np.ix_(seen, seen)]), design[seen]
    information, errors = X.T @ precision @ X, (ys[:, seen] - mean[seen]).T
    coefficients = np.linalg.solve(information, X.T @ precision @ errors)
    errors = errors - X @ coefficients
    gain = cov[np.ix_(wanted, seen)] @ precision
    left = design[wanted] - gain @ X
    return (
        np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1],
        (errors * (precision @ errors)).sum(0),
        mean[wanted] + (design[wanted] @ coefficients + gain @ errors).T,
        cov[np.ix_(wanted, wanted)]
        - gain @ cov[np.ix_(seen, wanted)]
        + left @ np.linalg.solve(information, left.T),
    )


@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize("first", [0, 9])
def test_agrees_with_the_joint_gaussian(diffuse, first):
    terms, values, ys = example(1, diffuse=diffuse)
    found = LaneFilter(8, **terms).run(values, ys, first, keep=STEPS)
    seen = np.flatnonzero(ys[0] == ys[0])
    assert (found.count == len(seen) - 3 * diffuse).all()
    assert np.isinf(found.variances[:, 1]).all() == diffuse
    for g in (0, 7, 10):
        moments = joint(terms, values[g], first)
        expected = krige(*moments, ys, seen, STEPS + np.arange(8))
        for field, value in zip(("log_det", "squares", "means", "covs"), expected, strict=True):
            assert_allclose(getattr(found, field)[g], value, rtol=1e-9, atol=1e-10)
        for t in (12, 30, STEPS - 1):
            means, variance = krige(*moments, ys, seen[seen < t], [t])[2:]
            assert_allclose(found.predictions[g, :, t], means[:, 0], rtol=1e-9)
            assert_allclose(found.variances[g, t], variance.item(), rtol=1e-9)


def test_a_run_can_be_continued():
    terms, values, ys = example(2)
    model = LaneFilter(8, **terms)
    whole, head = model.run(values, ys), model.run(values, ys[:, :23])
    tail = model.run(values, ys[:, 23:], 23, (head.means, head.covs))
    for field in ("log_det", "count", "squares"):
        assert_allclose(getattr(head, field) + getattr(tail, field), getattr(whole, field))
    assert_allclose(tail.means, whole.means, atol=1e-12)


def regression(*columns):
    C = [(0, j, -1, x) for j, x in enumerate(columns)]
    diffuse = [(j, j, -1, 1.0) for j in range(len(C))]
    return LaneFilter(len(C), [], [], C, [(0, 0, 0, 1.0)], diffuse=diffuse)


def test_a_dependent_direction_is_left_out():
    x, z, y = np.random.default_rng(3).normal(size=(3, STEPS))
    found = regression(x, z, 0.3 * x - 7 * z, 0 * x).run(np.ones((1, 1)), y[None], keep=1)
    assert (found.count, found.pivot_share) == (STEPS - 2, 0)
    assert_allclose(found.squares[0], np.linalg.lstsq(np.c_[x, z], y, rcond=None)[1])
    assert np.isfinite(found.variances).all()


def test_a_regressor_that_starts_tiny_costs_no_digits():
    x, y = np.random.default_rng(4).normal(size=(2, STEPS))
    x[:20] *= 1e-9
    found = regression(x, np.ones(1)).run(np.ones((1, 1)), y[None])
    expected = np.linalg.lstsq(np.c_[x, np.ones(STEPS)], y, rcond=None)
    assert_allclose(found.squares[0], expected[1], rtol=1e-12)
    assert_allclose(found.means[0, 0], expected[0], rtol=1e-12)


def test_a_member_without_variance_fails_alone():
    noise = LaneFilter(0, [], [], [], [(0, 0, 0, 1.0)])
    found = noise.run(np.array([[0.0], [1e200], [-1.0], [1e-200]]), np.ones((1, 9)))
    assert_allclose(found.log_det, 9 * np.log([np.nan, 1e200, np.nan, 1e-200]))


def all_fields():
    terms, values, ys = example(5, members=19)
    return np.concatenate([x.ravel() for x in LaneFilter(8, **terms).run(values, ys, 3, keep=30)])


@needs_compiled
def test_twins_and_vector_paths_agree():
    terms, values, ys = example(5, members=19)
    twin = numpy_twin("_lanes").LaneFilter(8, **terms).run(values, ys, 3, keep=30)
    expected = np.concatenate([x.ravel() for x in twin])
    # Each twin tries for a collapse at other steps, and measures the pivots there.
    compared = np.r_[:38, 57 : len(expected)]
    for found in (all_fields(), on_vector_path("generic", all_fields)):
        assert_allclose(found[compared], expected[compared], rtol=1e-9, atol=1e-11)


@needs_compiled
@pytest.mark.parametrize(
    "change",
    [
        {"A": [(8, 0, -1, 1.0)]},
        {"C": [(0, np.array([1, -1]), -1, 1.0)]},
        {"Q": [(np.arange(2), np.arange(3), -1, 1.0)]},
        {"R": [(0, 0, 4, 1.0)]},
        {"cov": [(0, 0, -1, np.ones(2))]},
    ],
)
def test_terms_out_of_bounds_are_refused(change):
    terms, values, ys = example(6)
    with pytest.raises(ValueError, match=r"term|slots"):
        LaneFilter(8, **terms | change).run(values, ys)


def test_a_long_run_answers_ctrl_c():
    model = LaneFilter(60, [], [], [(0, 0, -1, 1.0)], [(0, 0, -1, 1.0)])
    values, ys = np.ones((64, 1)), np.zeros((1, 5_000_000))
    with interrupted_after(0.05):
        model.run(values, ys)
