"""Compiled functions in densities and particle filters, and `run` as one loop in C."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pybayes as pb
from pybayes.tests.c_functions import low_level
from pybayes.tests.interrupts import interrupted_after
from pybayes.tests.particle_models import (
    COV,
    MEAN,
    SCHEMES,
    US,
    YS,
    Q,
    R,
    assert_close,
    linear,
    walk,
)
from pybayes.tests.twins import needs_compiled

LONG = np.vstack([YS[2:], YS, YS[::-1]]), np.concatenate([US[2:], US, US])


def drift(c):
    c[0] += np.sin(c[2])  # it may write to its argument
    return 0.8 * c[:2]


def spread(c):
    return Q * (1 + np.tanh(c[0]) ** 2)


def polar(x):
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])


def square(xs):
    xs *= xs
    return xs / 20


def nonlinear(wrap, varying, **options):
    noise = pb.GaussPdf([0.1, 0], Q)
    if varying:
        moves = pb.GaussCPdf(2, 3, wrap(drift), wrap(spread))
    else:
        moves = pb.AdditiveNoiseCPdf(wrap(drift), noise, 3)
    sensor = pb.AdditiveNoiseCPdf(wrap(polar), pb.GaussPdf([0, 0.1], R), angles=[1])
    return pb.ParticleFilter(21, pb.GaussPdf(MEAN, COV), moves, sensor, rng=0, **options)


def assert_run_is_steps(filt, twin, ys, conds):
    out = filt.run(ys, conds)
    for t, y in enumerate(ys):
        twin.bayes(y, None if conds is None else conds[t])
        assert_allclose(out.log_likelihoods[t], twin.evidence_log(y), atol=1e-9)
        assert_allclose(out.effective_sizes[t], twin.effective_size)
    for each in filt, twin:  # their random streams are at one place too
        each.bayes(ys[-1], None if conds is None else conds[-1])
    assert_allclose(filt.posterior().particles, twin.posterior().particles, atol=1e-9)
    assert_allclose(filt.posterior().weights, twin.posterior().weights, atol=1e-9)
    return out


@pytest.mark.parametrize("threshold", [1.0, 0.6, 0.0])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_linear_run_is_its_steps(scheme, threshold):
    filt, twin = (linear(203, True, resampling=scheme, resample_threshold=threshold) for _ in "ab")
    for each in filt, twin:
        each.posterior().weights = np.arange(203.0)
    held = filt.posterior().particles
    before = held.copy()
    assert_run_is_steps(filt, twin, *LONG)
    assert_array_equal(held, before)


@pytest.mark.parametrize("threshold", [1.0, 0.6])
@pytest.mark.parametrize("varying", [False, True])
def test_c_functions_give_what_python_ones_do(varying, threshold):
    wraps = low_level, lambda f: f, lambda f: f
    filt, twin, other = (nonlinear(w, varying, resample_threshold=threshold) for w in wraps)
    assert_close(assert_run_is_steps(filt, twin, *LONG), other.run(*LONG), 1e-9)


@pytest.mark.parametrize("count", [30, 9000])
def test_numba_functions_give_what_python_ones_do(count, jitted_square):
    def make(f):
        moves = pb.AdditiveNoiseCPdf(f, pb.GaussPdf([1], [[2]]), vectorized=True)
        sensor = pb.GaussCPdf(1, 1, f, f, vectorized=True)
        return pb.ParticleFilter(count, pb.GaussPdf([3], [[1]]), moves, sensor, rng=0)

    ys = np.abs(LONG[0][:, 0])
    out = assert_run_is_steps(make(jitted_square), make(square), ys, None)
    assert_close(out, make(square).run(ys), 1e-9)


@pytest.fixture(scope="module")
def jitted_square():
    return pytest.importorskip("numba").njit(square)


def test_c_functions_give_counts_and_kalman_matrices():
    rates = pb.PoissonCPdf(low_level(np.exp))
    assert_allclose(rates.eval_log_many([2.0], [0.0, 1.0]), [-1, 2 - np.e] - np.log(2))

    def run(params):
        fixed = {"A": np.eye(2), "C": np.eye(2), "R": R}
        prior = pb.GaussPdf(np.zeros(3), np.eye(3))
        filt = pb.MarginalizedParticleFilter(20, prior, walk(), fixed, kalman_params=params, rng=0)
        return filt.run(YS)

    want = run(lambda b: {"Q": np.array([spread(row) for row in b])})
    assert_close(run({"Q": low_level(spread)}), want, 1e-12)


def until_three(result):
    def function(c):
        return c[:1] if c[1] < 3 else result()

    return low_level(function)


@pytest.mark.parametrize("where", ["moves", "sensor"])
@pytest.mark.parametrize(
    ("f", "g", "kind", "text"),
    [
        (lambda: 1 / 0, None, RuntimeError, "f failed"),
        (lambda: [np.nan], None, ValueError, "must be finite"),
        (lambda: [1, 2], None, ValueError, "more was written"),
        (lambda: [0], lambda c: 2.5 - c[1], ValueError, "positive semi-definite"),
    ],
)
def test_a_failure_names_its_step_and_changes_nothing(where, f, g, kind, text):
    def make():
        pdf = pb.GaussCPdf(1, 2, until_three(f), low_level(g or (lambda c: 1.0)))
        parts = {"moves": walk(), "sensor": walk(), where: pdf}
        filt = pb.ParticleFilter(9, pb.GaussPdf([0], [[1]]), *parts.values(), rng=0)
        filt.bayes(0.0, 0.0)
        return filt

    filt = make()
    with pytest.raises(kind, match=rf"at step 4 \(ys\[3\]\): .*{text}"):
        filt.run(np.zeros(6), np.arange(6))
    assert_close(filt.run([1, 2], [0, 0]), make().run([1, 2], [0, 0]), 0)


def test_a_collapse_and_an_overflow_name_their_steps():
    filt = pb.ParticleFilter(9, pb.GaussPdf([1], [[0]]), walk(), walk(), rng=0)
    with pytest.raises(ValueError, match=r"at step 1 \(ys\[1\]\): the particle cloud has coll"):
        filt.run([0, 1e200, 0, 0])
    filt.p_xt_xtp = pb.MLinGaussCPdf([[0]], [[1e120]], [0])
    with np.errstate(over="ignore"), pytest.raises(FloatingPointError, match="at step 2"):
        filt.run(np.full(5, np.nan))


@needs_compiled
def test_other_threads_run_meanwhile_and_ctrl_c_is_answered():
    filt = pb.ParticleFilter(500, pb.GaussPdf([0], [[1]]), walk(), walk(), rng=0)
    ys, before = np.zeros(3_000_000), filt.posterior().mean()
    with interrupted_after(0.3):
        filt.run(ys)
    assert filt.posterior().mean() == before


HAS_GLIBC_HEAP = (
    platform.libc_ver()[0] == "glibc" and sys.maxsize > 2**32 and "LD_PRELOAD" not in os.environ
)
MAPPED = """
import ctypes, sys
sys.path.insert(0, {root!r})
import pybayes as pb

libc = ctypes.CDLL(None)
libc.malloc.restype = ctypes.c_void_p
walk = pb.MLinGaussCPdf([[1]], [[1]], [0])
filt = pb.ParticleFilter(1_000_000, pb.GaussPdf([0], [[1]]), walk, walk, rng=0)
filt.bayes(0.0)
filt.run([0.0, 1.0])
filt.posterior().mean(), filt.evidence_log(2.0)
del filt
print(ctypes.c_size_t.from_address(libc.malloc(4 << 20) - 8).value & 2)  # the chunk's mmap flag
"""


@needs_compiled
@pytest.mark.skipif(not HAS_GLIBC_HEAP, reason="reads the heap of 64-bit glibc")
def test_a_large_filter_leaves_the_allocator_as_it_was():
    code = MAPPED.format(root=str(Path(pb.__file__).parents[1]))
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["2"]
