"""The C twin of the Kalman kernels against the NumPy one, on every result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pybayes._core import sweeps
from pybayes._core.types import Part, System, Trace
from pybayes.tests.oracle import random_covariance, random_transition, with_gaps
from pybayes.tests.twins import needs_compiled, numpy_twin, on_vector_path
from pybayes.wrappers import _kalman, _numpy

hypothesis = pytest.importorskip("hypothesis")
st = hypothesis.strategies

pytestmark = needs_compiled
PER_STEP = Trace._fields[4:]


def random_batch(rng, n, j, groups, series, free, steps):
    """The arguments of a sweep, each part shared or not, and constant, per step or indexed."""

    def part(draw):
        count = rng.choice([1, 1, steps, 2])
        values = [[draw() for _ in range(count)] for _ in range(rng.choice([1, groups]))]
        return Part(
            np.array(values), rng.integers(2, size=steps, dtype=np.intp) if count == 2 else None
        )

    system = System(
        A=part(lambda: random_transition(rng, n)),
        Q=part(lambda: random_covariance(rng, n)),
        C=part(lambda: rng.normal(size=(j, n))),
        R=part(lambda: random_covariance(rng, j)),
        b=part(lambda: rng.normal(size=n)) if rng.random() < 0.5 else None,
        d=part(lambda: rng.normal(size=j)) if rng.random() < 0.5 else None,
    )
    ys = rng.normal(size=(groups, series, steps, j)) + with_gaps(
        rng, np.zeros((groups, 1, steps, j))
    )
    cov = np.array([random_covariance(rng, n) for _ in range(groups)])
    return system, ys, rng.normal(size=(groups, series + free, n)), cov


def assert_twins_agree(batch, **options):
    ours = sweeps.sweep(*batch, **options)
    theirs = sweeps.sweep(*batch, **options, kernel=numpy_twin("_kalman").sweep)
    for name, actual, expected in zip(Trace._fields, ours, theirs, strict=True):
        if expected is not None:
            assert_allclose(actual, expected, rtol=1e-9, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("n", [*range(1, 22), 26, 33, 40, 52, 64, 100])
@hypothesis.settings(max_examples=6, derandomize=True, database=None, deadline=None)
@hypothesis.given(
    seed=st.integers(0, 2**32),
    j=st.integers(1, 6),
    sizes=st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(0, 2), st.integers(1, 6)),
    predict_first=st.booleans(),
    smooth=st.booleans(),
)
def test_sweep(n, seed, j, sizes, predict_first, smooth):
    batch = random_batch(np.random.default_rng([seed, n]), n, j, *sizes)
    assert_twins_agree(batch, predict_first=predict_first, smooth=smooth, keep=PER_STEP)


def smoothed_covariances():
    batches = [random_batch(np.random.default_rng(n), n, 4, 1, 1, 0, 3) for n in (21, 35, 64)]
    traces = [sweeps.sweep(*batch, predict_first=True, smooth=True) for batch in batches]
    return np.concatenate([trace.covs.ravel() for trace in traces])


def test_vector_paths_agree():
    here = smoothed_covariances()
    assert_allclose(on_vector_path("generic", smoothed_covariances), here, atol=1e-12)
    if _numpy.vector_path() == "avx512":
        assert_array_equal(on_vector_path("avx2", smoothed_covariances), here)


def test_a_size_that_calls_blas():
    batch = random_batch(np.random.default_rng(0), 259, 5, 1, 2, 1, 3)
    assert_twins_agree(batch, predict_first=True, smooth=True, keep=PER_STEP)


@pytest.mark.parametrize(("n", "j"), [(1, 1), (2, 1), (4, 2), (3, 3), (9, 4), (14, 1)])
@pytest.mark.parametrize("keep", [(), ("log_likelihoods", "last_observation"), PER_STEP])
@pytest.mark.parametrize("predict_first", [False, True])
def test_long_sweep_that_settles(n, j, keep, predict_first):
    rng = np.random.default_rng(n)
    system, _, mean, cov = random_batch(rng, n, j, 2, 1, 0, 1)
    system = System(*[part and Part(part.values[:, :1].copy()) for part in system])
    ys = with_gaps(rng, rng.normal(size=(2, 1, 530, j)), 0.002, 0.002)
    batch = system, ys, mean, cov
    assert_twins_agree(batch, predict_first=predict_first, keep=keep, smooth=bool(keep))


@pytest.mark.parametrize("n", [1, 2, 5, 18])
@pytest.mark.parametrize("predict_first", [False, True])
def test_smoothing_filtered_moments_equals_smoothing_the_data(n, predict_first):
    batch = random_batch(np.random.default_rng(n), n, 2, 2, 3, 0, 6)
    expected = sweeps.sweep(*batch, predict_first=predict_first, smooth=True)
    for twin in (_kalman, numpy_twin("_kalman")):
        out = sweeps.sweep(*batch, predict_first=predict_first, keep=("means", "covs"))
        twin.smooth_filtered(batch[0], out.means, out.covs, predict_first)
        assert_allclose(out.means, expected.means, atol=1e-10)
        assert_allclose(out.covs, expected.covs, atol=1e-10)


@pytest.mark.parametrize(("n", "j"), [(1, 1), (2, 1), (3, 2), (6, 3)])
@pytest.mark.parametrize("count", [1, 4, 11])
@pytest.mark.parametrize("seed", range(4))
def test_bank(n, j, count, seed):
    rng = np.random.default_rng([seed, n, count])

    def matrix(draw):
        return np.array([draw() for _ in range(count)]) if rng.random() < 0.5 else draw()

    A, B, C, D = (matrix(lambda s=s: rng.normal(size=s)) for s in [(n, n), (n, 2), (j, n), (j, 2)])
    Q, R = (matrix(lambda size=size: random_covariance(rng, size)) for size in (n, j))
    y, u = with_gaps(rng, rng.normal(size=(1, j)))[0], rng.normal(size=2)
    covs = np.array([random_covariance(rng, n) for _ in range(count)])
    arguments = A, B if seed else None, C, D, Q, R, y, u, rng.normal(size=(count, n)), covs
    expected = numpy_twin("_kalman").step_bank(*arguments)
    for actual, wanted in zip(_kalman.step_bank(*arguments), expected, strict=True):
        assert_allclose(actual, wanted, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("groups", "series"), [(60, 1), (1, 400)])
def test_threads_change_no_result(groups, series, monkeypatch):
    batch = random_batch(np.random.default_rng(0), 3, 2, groups, series, 0, 300)
    results = []
    for count in ("1", "2"):
        monkeypatch.setenv("PYBAYES_NUM_THREADS", count)
        results.append(sweeps.sweep(*batch, predict_first=False, keep=PER_STEP, smooth=True))
    for first, second in zip(*results, strict=True):
        assert_array_equal(first, second)


@pytest.mark.parametrize("sizes", [(1, 1, 2, 1, 0), *[(n, 2, 2, 2, 1) for n in (1, 3, 6, 14, 30)]])
def test_a_group_that_overflows_spoils_no_other(sizes):
    system, *data = random_batch(np.random.default_rng(sizes[0]), *sizes, 7)
    system = System(*[part and Part(part.values[:, :1].copy()) for part in system])
    A = np.repeat(system.A.values[:1, :1], 2, axis=0)
    expected = sweeps.sweep(system._replace(A=Part(A)), *data, predict_first=True, smooth=True)
    A[0] *= 1e200
    actual = sweeps.sweep(system._replace(A=Part(A)), *data, predict_first=True, smooth=True)
    assert not np.isfinite(actual.log_likelihood[0]).any()
    for name in ("log_likelihood", "means", "covs"):
        assert_array_equal(getattr(actual, name)[1], getattr(expected, name)[1])


def test_the_kernel_refuses_arrays_that_do_not_fit():
    system, ys, mean, cov = random_batch(np.random.default_rng(0), 3, 2, 1, 1, 0, 5)
    wrong = [
        system._replace(A=Part(np.ones((1, 1, 2, 2)))),
        system._replace(Q=Part(np.ones((1, 4, 3, 3)))),
        system._replace(C=Part(np.ones((1, 2, 2, 3)), np.full(5, 2, np.intp))),
        system._replace(R=Part(np.ones((1, 1, 2, 2), np.float32))),
    ]
    for bad in wrong:
        with pytest.raises((TypeError, ValueError)):
            sweeps.sweep(bad, ys, mean, cov, predict_first=True)
