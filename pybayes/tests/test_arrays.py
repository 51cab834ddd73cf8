"""Input of every usual kind is converted; the rest is refused by name."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pybayes import PerStep
from pybayes._core import arrays
from pybayes.tests.twins import numpy_twin, running_twin

DATA = np.array([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]])
GAPS = np.where([[0, 1], [0, 0], [1, 1]], np.nan, DATA)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), offset=1).reshape(array.shape)


@pytest.mark.parametrize(
    "given",
    [
        DATA.tolist(),
        DATA.astype(int),
        DATA.astype(np.float32),
        DATA.astype(">f8"),
        DATA.astype(object),
        np.asfortranarray(DATA),
        np.repeat(DATA, 2, axis=1)[:, ::2],
        DATA[::-1].copy()[::-1],
        read_only(DATA),
        unaligned(DATA),
        DATA.view(np.recarray),
    ],
)
def test_any_layout_becomes_contiguous_floats(given):
    series = arrays.as_series(given, 2, "ys")
    assert type(series) is np.ndarray
    assert (series.dtype, series.flags.c_contiguous, series.flags.aligned) == (float, True, True)
    assert_array_equal(series, DATA)
    assert_array_equal(arrays.as_observation(given[1], 2, "yt"), DATA[1])


MASKED = np.ma.array(DATA.astype(int), mask=np.isnan(GAPS))


@pytest.mark.parametrize("given", [MASKED, list(MASKED), [[1, None], [3, 4], [None, None]]])
def test_masked_and_none_are_missing(given):
    assert_array_equal(arrays.as_series(given, 2, "ys"), GAPS)
    assert_array_equal(arrays.as_observation(given[0], 2, "yt"), GAPS[0])


def test_a_masked_number_is_missing():
    assert np.isnan(arrays.as_observation(np.ma.masked, 1, "yt")).all()
    assert_array_equal(arrays.as_series([1, np.ma.masked], 1, "ys"), [[1], [np.nan]])


@pytest.mark.parametrize("dtype", ["float64", "Float64", "Int64"])
def test_pandas(dtype):
    frame = pytest.importorskip("pandas").DataFrame(GAPS).astype(dtype)
    assert_array_equal(arrays.as_series(frame, 2, "ys"), GAPS)
    assert_array_equal(arrays.as_series(frame[1], 1, "ys"), GAPS[:, 1:])


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ([[1, 2], [3]], ValueError, "ys must be a rectangular array"),
        ([[1, "2"]], TypeError, "ys must hold real numbers"),
        ([[None, "2"]], TypeError, "ys must hold real numbers, got '2'"),
        (np.zeros((1, 2), "datetime64[D]"), TypeError, "datetime64"),
        ([1, 2], ValueError, r"ys must have shape \(T, 2\), got \(2,\)"),
        ([[1, 2], [3, -np.inf]], ValueError, r"-inf at \[1, 1\]"),
    ],
)
def test_bad_series(given, error, message):
    with pytest.raises(error, match=message):
        arrays.as_series(given, 2, "ys")


@pytest.mark.parametrize("size", [1, 2, 5, 33, 100])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_number_is_found_anywhere(size, bad):
    for position in range(size):
        values = np.full(size, 1e308)  # whose sum overflows
        arrays.check_finite(values, "x")
        values[position] = bad
        with pytest.raises(ValueError, match=rf"at \[{position}\]"):
            arrays.check_finite(values, "x")


def test_covariances_off_by_rounding_are_accepted():
    factor = np.random.default_rng(0).normal(size=(8, 3)) * np.logspace(-6, 6, 8)[:, None]
    for cov in (np.zeros((3, 3)), np.diag([1, -1e-17]), (factor @ factor.T).astype(np.float32)):
        assert arrays.check_covariance(cov.astype(float), "Q") is None


@pytest.mark.parametrize(
    ("cov", "message"),
    [
        ([[1, 0.5], [0.4, 1]], "symmetric"),
        ([[1e-20, 2e-20], [2e-20, 1e-20]], "positive semi-definite"),
        ([[1e10, 0], [0, -1]], "positive semi-definite"),
        ([[0, 1], [1, 0]], "positive semi-definite"),
    ],
)
def test_plainly_bad_covariances_are_refused(cov, message):
    with pytest.raises(ValueError, match=rf"Q\[1\] must be {message}"):
        arrays.check_covariance(np.array([np.eye(2), cov], dtype=float), "Q")


def test_a_count_beyond_any_array():
    with pytest.raises(ValueError, match="n is too large"):
        arrays.as_count(10**30, 1, "n")


def test_per_step():
    assert (len(PerStep(DATA)), len(PerStep(DATA, index=[2, 2]))) == (3, 2)
    assert_array_equal(PerStep(DATA, index=[2, 0])[1], DATA[0])
    with pytest.raises(ValueError, match=r"index must lie in \[0, 3\), got 3 at \[1\]"):
        PerStep(DATA, index=[0, 3])
    with pytest.raises(ValueError, match=r"must have shape \(T, ...\)"):
        PerStep(1.0)


@pytest.mark.parametrize("twin", [numpy_twin("_numpy"), running_twin("_numpy")])
def test_shaped_restores_final_axes_of_length_1_and_nothing_else(twin):
    for given in (3,), (3, 1), (3, 1, 1):
        assert twin.shaped(np.arange(3.0).reshape(given), 3, (1, 1)).tolist() == [
            [[0]],
            [[1]],
            [[2]],
        ]
    others = (
        np.ones(()),
        np.ones((1, 3)),
        np.ones((3, 1, 1, 1)),
        np.ones(6)[::2],
        np.arange(3),
        [1.0],
    )
    assert [twin.shaped(value, 3, (1, 1)) for value in others] == [None] * 6
    assert twin.shaped(np.ones(3), 3, (2,)) is None


@pytest.mark.parametrize("twin", [numpy_twin("_numpy"), running_twin("_numpy")])
def test_subtract(twin):
    values = np.array([1.0, -np.inf, 4.0, 0.0, 2.0, 3.0])
    twin.subtract(values, 1.5)
    assert values.tolist() == [-0.5, -np.inf, 2.5, -1.5, 0.5, 1.5]


@pytest.mark.parametrize("twin", [numpy_twin("_numpy"), running_twin("_numpy")])
def test_copied_is_contiguous_and_shares_nothing(twin):
    block = np.arange(24.0).reshape(2, 3, 4)
    for array in block, block.T, block[0], block[0, :, 1], block[:, :0]:
        copy = twin.copied(array)
        assert np.array_equal(copy, array)
        assert copy.flags.c_contiguous
        assert not np.shares_memory(copy, array)
