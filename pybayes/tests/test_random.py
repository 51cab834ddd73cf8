"""The random numbers of whichever twin is running, against theory and the published generator."""

import hashlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pybayes
from pybayes.tests.twins import needs_compiled, on_vector_path
from pybayes.wrappers import _random

MASK = 2**64 - 1


def generator(seed=0):
    return np.random.default_rng(seed)


@pytest.fixture(scope="module")
def z():
    return _random.normals(generator(), 4_000_000, 1).ravel()


def assert_standard(values):
    """Independent standard normal columns, to 5 standard errors."""
    error = 5 / np.sqrt(len(values))
    assert_allclose(values.mean(axis=0), 0, atol=error)
    assert_allclose(values.T @ values / len(values), np.eye(values.shape[1]), atol=1.5 * error)


def test_normal_moments(z):
    power = np.ones_like(z)
    for order in range(1, 7):
        power *= z
        expected, square = stats.norm.moment(order), stats.norm.moment(2 * order)
        assert abs(power.mean() - expected) < 4.5 * np.sqrt((square - expected**2) / len(z))


def test_normal_shape_and_both_tails(z):
    edges = np.r_[-np.inf, np.linspace(-4.5, 4.5, 91), np.inf]
    counts = np.histogram(z, edges)[0]
    assert stats.chisquare(counts, len(z) * np.diff(stats.norm.cdf(edges))).pvalue > 1e-3
    for side in (z, -z):
        assert stats.binomtest(int((side > 4).sum()), len(z), stats.norm.sf(4)).pvalue > 1e-3
        assert stats.kstest(side[side > 3], stats.truncnorm(3, np.inf).cdf).pvalue > 1e-3


@pytest.mark.parametrize("lag", [1, 2, 3, 4, 8, 128, 8192])  # lanes, pairs, tiles and blocks
def test_normals_and_their_squares_are_uncorrelated(z, lag):
    part = z[:1_000_000]
    for series in (part, (part * part - 1) / np.sqrt(2)):
        assert abs(series[lag:] @ series[:-lag]) < 4.5 * np.sqrt(len(part))


def test_successive_small_calls_are_independent():
    rng = generator()
    draws = np.array([_random.normals(rng, 9, 1).ravel() for _ in range(20000)])
    assert_standard(np.hstack([draws[::2], draws[1::2]]))


def test_uniforms_fill_the_open_square():
    u = _random.uniforms(generator(), 300_000, 2)
    assert 0 < u.min() < u.max() < 1
    assert stats.chisquare(np.histogram2d(*u.T, 30, [[0, 1]] * 2)[0].ravel()).pvalue > 1e-3


@pytest.mark.parametrize("shape", [0.05, 0.7, 1.0, 2.5, 1e4, 1e10])
@pytest.mark.parametrize("inverse", [False, True])
def test_gamma(shape, inverse):
    scales = generator(1).uniform(0.5, 2, (50001, 1))
    draws = _random.gamma(generator(), shape, scales, inverse)
    standard = (scales / draws if inverse else draws / scales).ravel()
    assert stats.kstest(standard, stats.gamma(shape).cdf).pvalue > 1e-3
    assert abs(stats.spearmanr(standard[1:], standard[:-1])[0]) < 0.02


@pytest.mark.parametrize("inverse", [False, True])
def test_gamma_stays_inside_its_support(inverse):
    draws = _random.gamma(generator(), 1e-4, np.ones((1000, 1)), inverse)
    assert 0 < draws.min() <= draws.max() < np.inf


@pytest.mark.parametrize(("n", "m"), [(1, 0), (1, 1), (3, 2), (4, 4), (11, 9)])
def test_linear_gauss(n, m):
    rng = generator(n)
    conds, A, b = rng.normal(size=(20003, m)), rng.normal(size=(n, m)), rng.normal(size=n)
    root = np.triu(rng.normal(size=(n, n))) + 4 * np.eye(n)
    draws = _random.linear_gauss(rng, conds, A, b, root)
    assert_standard((draws - conds @ A.T - b) @ np.linalg.inv(root))


@pytest.mark.parametrize("n", [1, 3])
def test_gauss_with_a_covariance_for_each_row(n):
    rng = generator(n)
    means, lower = rng.normal(size=(20003, n)), rng.normal(size=(20003, n, n)) + 5 * np.eye(n)
    draws = _random.gauss(rng, means, lower @ lower.swapaxes(1, 2))
    assert_standard(np.linalg.solve(lower, (draws - means)[:, :, None])[:, :, 0])


@pytest.mark.parametrize("rows", [0, 1, 3, 4, 5, 127, 128, 129, 8193])
def test_every_row_is_written_whatever_the_count(rows):
    conds = np.arange(2.0 * rows).reshape(rows, 2)
    exact = _random.linear_gauss(generator(), conds, np.eye(2), np.ones(2), np.zeros((2, 2)))
    assert_array_equal(exact, conds + 1)
    means = conds[:, :1].copy()
    assert_array_equal(_random.gauss(generator(), means, np.zeros((rows, 1, 1))), means)
    assert_allclose(_random.gamma(generator(), 1e14, means + 1, False), 1e14 * (means + 1), 1e-6)
    assert len(np.unique(_random.normals(generator(), rows, 3))) == 3 * rows


def test_thread_count_does_not_change_the_draws(monkeypatch):
    def digest():
        return hashlib.sha1(_random.normals(generator(), 700_000, 1)).digest()

    many = digest()
    monkeypatch.setenv("PYBAYES_NUM_THREADS", "1")
    assert digest() == many


def split_mix(seed, position):
    z = (seed + (position + 1) * 0x9E3779B97F4A7C15) & MASK
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & MASK
    z = (z ^ z >> 27) * 0x94D049BB133111EB & MASK
    return z ^ z >> 31


def xoshiro(a, b, c, d):
    def rotate(word, by):
        return (word << by | word >> (64 - by)) & MASK

    while True:
        yield (rotate((a + d) & MASK, 23) + a) & MASK
        a, b, c, d = a ^ d ^ b, b ^ c ^ a, (c ^ a ^ b << 17) & MASK, rotate(d ^ b, 45)


def lanes(seed, steps):
    key = generator(seed).bit_generator.random_raw(2).tolist()
    streams = [xoshiro(*[split_mix(key[i % 2], 4 * i + k) for i in range(4)]) for k in range(4)]
    return np.array([[next(stream) for stream in streams] for _ in range(steps)], dtype=np.uint64)


def to_uniform(words):
    return ((words >> np.uint64(12)) + 0.5) / 2.0**52


@needs_compiled
def test_the_generator_is_xoshiro256_plus_plus():
    known = xoshiro(1, 2, 3, 4)
    assert [next(known) for _ in range(3)] == [41943041, 58720359, 3588806011781223]
    assert split_mix(0, 0) == 0xE220A8397B1DCDAF
    assert_array_equal(_random.uniforms(generator(5), 100, 4), to_uniform(lanes(5, 100)))


@needs_compiled
def test_normals_are_the_box_muller_transform_to_rounding():
    words = lanes(5, 1000)
    radius, turn = np.sqrt(-2 * np.log(to_uniform(words[::2]))), words[1::2]
    angle = (to_uniform(turn) - 0.5) * np.pi / 2
    point = np.array([np.where(turn & np.uint64(1), -1, 1) * np.cos(angle), np.sin(angle)])
    point = np.where(turn & np.uint64(2), point[::-1], point)
    expected = (radius * point).swapaxes(0, 1).reshape(-1, 1)
    assert_allclose(_random.normals(generator(5), 4000, 1), expected, rtol=2e-15)


def some_draws():
    return pybayes.GaussPdf([0, 1], [[2, 1], [1, 2]]).samples(500, rng=3).ravel()


@needs_compiled
def test_vector_paths_draw_the_same_numbers_to_rounding():
    assert_allclose(on_vector_path("generic", some_draws), some_draws(), atol=1e-14)
