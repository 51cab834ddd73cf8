# cython: language_level=3
"""A stochastic volatility model and a Kalman loop that never enter the interpreter."""

cimport cython
from libc.math cimport M_PI, exp, log

from pybayes cimport ParticleFilter
from pybayes.filters cimport KalmanFilter
from pybayes.pdfs cimport CPdf, GaussPdf, MLinGaussCPdf

import numpy as np


cdef inline double log_density(double y, double x) noexcept nogil:
    return -0.5 * (log(2 * M_PI) + x + y * y * exp(-x))


cdef class Returns(CPdf):
    """A return y given its log variance x: y ~ N(0, exp(x))."""

    def __init__(self):
        self._set_rvs(1, None, 1, None)

    cpdef sample(self, cond=None):
        return np.exp(self._check_cond(cond) / 2) * np.random.standard_normal()

    cpdef double eval_log(self, x, cond=None) except? -1:
        return log_density(x[0], cond[0])


cdef class CloudReturns(Returns):
    """The same density, for all particles in one call."""

    @cython.boundscheck(False)
    @cython.wraparound(False)
    cpdef eval_log_many(self, xs, conds=None):
        # A filter passes a row of each for every particle; other callers may pass a single one.
        ys, states = np.asarray(xs, float).ravel(), np.asarray(conds, float).ravel()
        if len(ys) != len(states):
            ys, states = np.array(np.broadcast_arrays(ys, states))
        logs = np.empty(len(ys))
        cdef const double[::1] y = ys, x = states
        cdef double[::1] out = logs
        cdef Py_ssize_t i
        for i in range(out.shape[0]):
            out[i] = log_density(y[i], x[i])
        return logs


def volatility_filter(CPdf returns not None, Py_ssize_t n, double rho, double sigma, rng=None):
    """A filter of n particles for the log variance x_t = rho x_{t-1} + N(0, sigma^2)."""
    prior = GaussPdf([0], [[sigma * sigma / (1 - rho * rho)]])
    transition = MLinGaussCPdf([[sigma * sigma]], [[rho]], [0])
    return ParticleFilter(n, prior, transition, returns, rng=rng)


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
