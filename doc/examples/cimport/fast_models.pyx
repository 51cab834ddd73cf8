# cython: language_level=3
"""A pendulum, a density and a Kalman loop that never enter the interpreter."""

from libc.math cimport M_PI, cos, exp, log, sin

from pybayes.filters cimport KalmanFilter
from pybayes.pdfs cimport CPdf

import numpy as np


cdef api int swing(
    double* x, int n, double* cond, int k, double* out, int m, void* data
) noexcept nogil:
    """A damped pendulum's angle and rate 0.1 s later, by ten short steps."""
    if n != 2 or m != 2:
        return 1
    out[0], out[1] = x[0], x[1]
    for _ in range(10):
        out[1] -= 0.01 * (9.81 * sin(out[0]) + 0.1 * out[1])
        out[0] += 0.01 * out[1]
    return 0


cdef api int bob(
    double* x, int n, double* cond, int k, double* out, int m, void* data
) noexcept nogil:
    """Where a camera sees its bob."""
    if m != 2:
        return 1
    out[0], out[1] = sin(x[0]), -cos(x[0])
    return 0


cdef class Returns(CPdf):
    """A return y given its log variance x: y ~ N(0, exp(x))."""

    def __init__(self):
        self._set_rvs(1, None, 1, None)

    cpdef sample(self, cond=None):
        return np.exp(self._check_cond(cond) / 2) * np.random.standard_normal()

    cpdef double eval_log(self, x, cond=None) except? -1:
        cdef double y = x[0], state = cond[0]
        return -0.5 * (log(2 * M_PI) + state + y * y * exp(-state))


def log_likelihood(KalmanFilter kalman not None, const double[:, :] ys not None):
    """Step `kalman` through the rows of `ys`, (T, j), and return their log-likelihood."""
    yt = np.empty(ys.shape[1])  # one array for all steps: the filter keeps no reference to it
    cdef double[::1] entries = yt
    cdef double total = 0
    cdef Py_ssize_t t, i
    for t in range(ys.shape[0]):
        for i in range(ys.shape[1]):
            entries[i] = ys[t, i]
        kalman.bayes(yt)
        total += kalman.evidence_log(yt)
    return total
