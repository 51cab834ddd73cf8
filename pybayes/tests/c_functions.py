"""Making a `scipy.LowLevelCallable` without a compiler."""

import ctypes

import numpy as np
from scipy import LowLevelCallable

ARRAY = ctypes.POINTER(ctypes.c_double), ctypes.c_int
PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int, *ARRAY * 3, ctypes.c_void_p)


def low_level(function):
    """`function` behind a C pointer. It writes all it returns, and fails where it raises."""

    def call(x, n, cond, k, out, m, data):
        try:
            value = function(*[np.array(given) for given in (x[:n], cond[:k]) if given])
        except ArithmeticError:
            return 1
        for i, entry in enumerate(np.ravel(value)):
            out[i] = entry
        return 0

    return LowLevelCallable(PROTOTYPE(call))
