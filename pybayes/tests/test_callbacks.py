"""Functions of the state, plain and compiled: their results, their errors and their copies."""

import copy
import ctypes
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import LowLevelCallable

import pybayes
from pybayes._core.callbacks import Callback, takes_cond
from pybayes.tests.c_functions import PROTOTYPE, low_level

XS, COND = np.array([[1.0, 2], [3, 4], [5, 6]]), np.array([10.0])


def jitted(function):
    return pytest.importorskip("numba").njit(function)


@pytest.mark.parametrize(
    ("function", "shape", "vectorized"),
    [
        (lambda x: x[::-1], (2,), False),
        (lambda x: x[0], (1,), False),
        (lambda x: (x[1], x[0]), (2,), False),
        (lambda x: (x[1], 1), (2,), False),
        (lambda x: x.reshape(2, 1).T, (1, 2), False),
        (lambda xs: xs[:, 1], (1,), True),
    ],
)
def test_numba_results_of_any_type_are_those_of_python(function, shape, vectorized):
    callback = Callback(jitted(function), "f", shape, vectorized)
    expected = function(XS) if vectorized else [function(x) for x in XS]
    assert_array_equal(callback.values(XS), np.reshape(expected, (3, *shape)))
    assert (callback.native(False) is not None) == pybayes.COMPILED


@pytest.mark.parametrize("wrap", [lambda f: f, low_level, jitted])
def test_a_function_may_write_to_its_arguments(wrap):
    def f(x, cond):
        cond[0] += 1
        x[0] += cond[0]
        return x

    xs, cond = XS.copy(), COND.copy()
    assert_array_equal(Callback(wrap(f), "f", (2,), False).values(xs, cond), XS + np.array([11, 0]))
    assert_array_equal(xs, XS)
    assert_array_equal(cond, COND)


def misbehave(x):
    if x[0] == 1:
        raise ZeroDivisionError("my own words")
    if x[0] == 2:
        x[1] = np.nan
    return x[:1] if x[0] == 3 else x


def test_numba_errors_are_those_of_python():
    function = jitted(misbehave)
    for first, size, error, message in [
        (1, 2, ZeroDivisionError, "my own words"),
        (2, 2, ValueError, "the result of f must be finite, got nan"),
        (3, 2, ValueError, r"the result of f must have shape \(2,\), got \(1,\)"),
        (4, 100_000, ValueError, r"the result of f must have shape \(2,\), got \(100000,\)"),
    ]:
        with pytest.raises(error, match=message):
            Callback(function, "f", (2,), False).values(np.full((1, size), float(first)))
    with pytest.raises(TypeError, match="must be an array of numbers, got None"):
        Callback(jitted(lambda x: None), "f", (2,), False).values(XS)


@pytest.mark.parametrize(
    ("first", "size", "error", "message"),
    [
        (1, 2, RuntimeError, "f failed: it returned a status other than 0"),
        (2, 2, ValueError, "the result of f must be finite, got nan"),
        (3, 2, ValueError, r"the result of f must be finite, got nan at \[0, 1\]"),
        (4, 50, ValueError, r"the result of f must have shape \(2,\), but more was written"),
    ],
)
def test_errors_of_a_c_function(first, size, error, message):
    with pytest.raises(error, match=message):
        Callback(low_level(misbehave), "f", (2,), False).values(np.full((1, size), float(first)))


def test_a_c_function_gets_its_user_data_and_any_number_of_states():
    def scale(x, n, cond, k, out, m, data):
        out[0] = sum(x[:n]) * ctypes.c_double.from_address(data).value
        return 0

    factor = ctypes.c_double(3)
    function = LowLevelCallable(PROTOTYPE(scale), ctypes.c_void_p(ctypes.addressof(factor)))
    callback = Callback(function, "f", (1,), True)
    for shape in [(0, 2), (300, 2), (3, 2000)]:
        assert_array_equal(callback.values(np.ones(shape)), np.full((shape[0], 1), 3 * shape[1]))


def test_another_c_signature_is_refused():
    other = LowLevelCallable(ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(abs))
    with pytest.raises(TypeError, match=r"h must have the C signature .* got 'double \(double\)'"):
        Callback(other, "h", (1,), False)


def test_a_bare_address_is_copied_but_not_pickled():
    function = Callback(low_level(np.negative), "f", (2,), False).function
    assert_array_equal(Callback(copy.deepcopy(function), "f", (2,), False).values(XS), -XS)
    with pytest.raises(TypeError, match="only if it comes from from_cython"):
        pickle.dumps(function)


def test_columns_and_flat_matrices_are_read_only_where_allowed():
    for function, shape in [(lambda x: x[:, None], (2,)), (lambda x: np.tile(x, 2), (2, 2))]:
        expected = np.reshape([function(x) for x in XS], (3, *shape))
        assert_array_equal(Callback(function, "f", shape, False, lenient=True).values(XS), expected)
        with pytest.raises(ValueError, match="the result of f must have shape"):
            Callback(function, "f", shape, False).values(XS)


def test_which_functions_take_the_condition():
    takers = [lambda x, u: 0, lambda x, cond=None: 0, low_level(abs), jitted(lambda x, u: 0)]
    others = [lambda x: 0, lambda x, scale=1: 0, np.exp, jitted(lambda x: 0)]
    assert [takes_cond(function) for function in takers + others] == [True] * 4 + [False] * 4
