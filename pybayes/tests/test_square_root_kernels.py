"""The square-root sweep against the covariance sweep, in every field and for both twins."""

import numpy as np
import pytest

from pybayes._core import sweeps
from pybayes._core.types import Part, System, Trace
from pybayes.tests.oracle import random_covariance, random_transition, with_gaps
from pybayes.tests.twins import needs_compiled, numpy_twin, running_twin

FIELDS = Trace._fields[4:]


@pytest.fixture(params=[running_twin, pytest.param(numpy_twin, marks=needs_compiled)])
def twin(request):
    return request.param("_square_root")


def batch(n, j, steps, singular=False, groups=3, series=2, free=2):
    """Parts that vary by group, by step, by both and through an index."""
    rng = np.random.default_rng([n, j])

    def part(draw, *shape, index=None):
        return Part(np.array([[draw() for _ in range(shape[1])] for _ in range(shape[0])]), index)

    Q_rank, R_rank, P_rank = (n - 1, j - 1, 1) if singular else (None, None, None)
    system = System(
        A=part(lambda: random_transition(rng, n), groups, steps),
        Q=part(lambda: random_covariance(rng, n, Q_rank), 1, 2, index=np.arange(steps) % 2),
        C=part(lambda: rng.normal(size=(j, n)), groups, 1),
        R=part(lambda: random_covariance(rng, j, R_rank), 1, steps if n % 2 else 1),
        b=part(lambda: rng.normal(size=n), 1, steps),
        d=part(lambda: rng.normal(size=j), groups, 1),
    )
    gaps = with_gaps(rng, np.zeros((groups, 1, steps, j)))
    cov = np.array([random_covariance(rng, n, P_rank and n - 1) for _ in range(groups)])
    ys = gaps + rng.normal(size=(groups, series, steps, j))
    return system, ys, rng.normal(size=(groups, series + free, n)), cov


def assert_traces_equal(actual, expected, tolerance):
    for name, field in expected._asdict().items():
        if field is None:
            assert getattr(actual, name) is None
        else:
            np.testing.assert_allclose(
                getattr(actual, name), field, tolerance, tolerance, True, name
            )


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("predict_first", [False, True])
@pytest.mark.parametrize(
    ("n", "j", "singular"),
    [(n, j, False) for n, j in [(1, 1), (1, 3), (2, 1), (3, 5), (4, 2), (5, 1), (8, 3), (33, 6)]]
    + [(4, 1, True), (7, 3, True), (13, 2, True)],
)
def test_every_field(twin, n, j, singular, predict_first, smooth):
    arguments = batch(n, j, 7, singular)
    options = {"predict_first": predict_first, "smooth": smooth, "keep": FIELDS}
    actual = sweeps.sweep(*arguments, **options, kernel=twin.sweep)
    assert_traces_equal(actual, sweeps.sweep(*arguments, **options), 1e-9)


@pytest.mark.parametrize("keep", [(), ("last_observation",), ("means",), ("predicted_covs",)])
@pytest.mark.parametrize("predict_first", [False, True])
@pytest.mark.parametrize("steps", [0, 1, 4])
def test_few_fields_and_few_steps(twin, keep, predict_first, steps):
    system, ys, mean, cov = batch(3, 2, 4)
    system = system._replace(Q=system.Q._replace(index=system.Q.index[:steps]))
    arguments = system.between(0, max(steps, 1)), ys[:, :, :steps].copy(), mean, cov
    options = {"predict_first": predict_first, "keep": keep if steps else (), "smooth": not steps}
    actual = sweeps.sweep(*arguments, **options, kernel=twin.sweep)
    assert_traces_equal(actual, sweeps.sweep(*arguments, **options), 1e-11)


def test_sweeps_chain_through_their_roots(twin):
    system, ys, mean, cov = batch(5, 2, 8)
    whole = sweeps.sweep(system, ys, mean, cov, predict_first=False)
    root = np.linalg.cholesky(cov).swapaxes(1, 2).copy()
    for start in (0, 4):
        arguments = system.between(start, start + 4), ys[:, :, start : start + 4].copy(), mean, root
        mean = sweeps.sweep(*arguments, predict_first=False, kernel=twin.sweep_roots).mean
    np.testing.assert_allclose(mean, whole.mean, 1e-11)
    np.testing.assert_allclose(root.swapaxes(1, 2) @ root, whole.cov, 1e-11)
    np.testing.assert_array_equal(root, np.triu(root))


@needs_compiled
@pytest.mark.parametrize("size", [{"groups": 40}, {"groups": 1, "series": 400, "free": 0}])
def test_batches_shared_among_threads(size):
    arguments = batch(6, 2, 80, **size)
    options = {"predict_first": False, "smooth": True, "keep": FIELDS}
    actual = sweeps.sweep(*arguments, **options, kernel=running_twin("_square_root").sweep)
    assert_traces_equal(actual, sweeps.sweep(*arguments, **options), 1e-9)


def test_a_group_that_overflows_spoils_no_other(twin):
    system, ys, mean, cov = batch(6, 2, 7)
    options = {"predict_first": True, "smooth": True, "kernel": twin.sweep}
    expected = sweeps.sweep(system, ys, mean, cov, **options)
    system.A.values[0] *= 1e200
    actual = sweeps.sweep(system, ys, mean, cov, **options)
    assert not np.isfinite(actual.log_likelihood[0]).any()
    np.testing.assert_array_equal(actual.means[1:], expected.means[1:])
    np.testing.assert_array_equal(actual.covs[1:], expected.covs[1:])
