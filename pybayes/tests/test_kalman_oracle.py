"""The Kalman filter and smoother against the dense joint Gaussian."""

import numpy as np
import pytest

from pybayes.tests.oracle import (
    assert_estimates_equal,
    exact,
    random_covariance,
    random_model,
    with_gaps,
)

hypothesis = pytest.importorskip("hypothesis")
st = hypothesis.strategies

SEEDS = st.integers(0, 2**32)


def examples(count):
    return hypothesis.settings(max_examples=count, derandomize=True, database=None, deadline=None)


def check(model, ys):
    filtered, smoothed = exact(model, ys)
    varying = model.per_step() if (model.Q[0] != model.Q).any() else {}
    assert_estimates_equal(model.filter().run(ys, model.controls(), **varying), filtered)
    assert_estimates_equal(model.filter().smooth(ys, model.controls(), **varying), smoothed)

    kalman = model.filter()
    for t, (y, u) in enumerate(zip(ys, model.controls(), strict=True)):
        kalman.A[:], kalman.C[:], kalman.Q, kalman.R = (
            model.A[t],
            model.C[t],
            model.Q[t],
            model.R[t],
        )
        kalman.bayes(y, u)
        np.testing.assert_allclose(kalman.P.mu, filtered.means[t], 1e-9, 1e-9)
        np.testing.assert_allclose(kalman.P.R, filtered.covs[t], 1e-9, 1e-9)
        np.testing.assert_allclose(kalman.evidence_log(y), filtered.log_likelihoods[t], 1e-9, 1e-9)
        np.testing.assert_array_equal(kalman.P.R, kalman.P.R.T)


@pytest.mark.parametrize("n", range(1, 21))
@examples(8)
@hypothesis.given(seed=SEEDS, j=st.integers(1, 9), steps=st.integers(1, 8), varying=st.booleans())
def test_every_small_size(n, seed, j, steps, varying):
    rng = np.random.default_rng([seed, n])
    model = random_model(rng, n, j, steps, varying)
    check(model, with_gaps(rng, rng.normal(size=(steps, j))))


@pytest.mark.parametrize(("n", "j"), [(3, 40), (31, 1), (32, 32), (53, 7), (64, 16), (100, 23)])
@examples(2)
@hypothesis.given(seed=SEEDS, varying=st.booleans())
def test_large_sizes(n, j, seed, varying):
    rng = np.random.default_rng(seed)
    check(random_model(rng, n, j, 4, varying), with_gaps(rng, rng.normal(size=(4, j)), 0.2, 0.05))


@pytest.mark.parametrize("n", [2, 7, 10, 13, 18, 41])
@examples(4)
@hypothesis.given(seed=SEEDS, j=st.integers(1, 5), varying=st.booleans())
def test_sparse_matrices(n, seed, j, varying):
    rng = np.random.default_rng(seed)
    model = random_model(rng, n, j, 6, varying)
    for part in (model.A, model.C):
        part *= 3 * (rng.random(part.shape if varying else part.shape[1:]) < 1.5 / n)
    model.R[:] *= np.eye(j)
    check(model, with_gaps(rng, rng.normal(size=(6, j))))


@pytest.mark.parametrize("n", [9, 13, 14, 16, 17, 24, 41])
@pytest.mark.parametrize("offset", [-3, -1, 0, 1, 2])
@examples(3)
@hypothesis.given(seed=SEEDS, before=st.integers(0, 2), after=st.integers(0, 2))
def test_transitions_that_shift_most_states(n, offset, seed, before, after):
    rng = np.random.default_rng([seed, n])
    model = random_model(rng, n, 2, 5)
    rows = np.arange(max(before, -offset), n - max(after, offset))
    model.A[:] *= rng.random((n, n)) < rng.choice([0.15, 0.8], (n, 1))
    model.A[:, rows] = np.eye(n, k=offset)[rows]
    check(model, with_gaps(rng, rng.normal(size=(5, 2))))


@pytest.mark.parametrize("n", [3, 4, 6, 11, 17])
@examples(6)
@hypothesis.given(seed=SEEDS, data=st.data())
def test_singular_noise_and_prior(n, seed, data):
    rng = np.random.default_rng(seed)
    j = data.draw(st.integers(1, n // 2))
    model = random_model(rng, n, j, 5)
    # Enough noise is left that the observations have a density.
    model.Q[:] = random_covariance(rng, n, rank=data.draw(st.integers(j + 1, n - 1)))
    model.R[:] = random_covariance(rng, j, rank=data.draw(st.integers(0, j - 1)))
    model.cov[:] = random_covariance(rng, n, rank=data.draw(st.integers(0, n - 1)))
    check(model, with_gaps(rng, rng.normal(size=(5, j))))


@pytest.mark.parametrize(("n", "j"), [(1, 1), (2, 1), (4, 2), (7, 3), (20, 5)])
def test_long_stretches_without_gaps(n, j):
    """The covariance settles between the gaps, and must wake at each."""
    rng = np.random.default_rng(n)
    model = random_model(rng, n, j, 450)
    ys = rng.normal(size=(450, j))
    ys[150], ys[300, 0] = np.nan, np.nan
    for method in ("run", "smooth"):
        settled, stepped = model.filter(), model.filter()
        expected = getattr(stepped, method)(ys, model.controls(), **model.per_step())
        assert_estimates_equal(getattr(settled, method)(ys, model.controls()), expected, 1e-12)
        np.testing.assert_allclose(settled.S.R, stepped.S.R, 1e-12, 1e-12)
