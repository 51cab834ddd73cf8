cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._linalg as _linalg
cimport pybayes.wrappers._native as _native
cimport pybayes.wrappers._numpy as _numpy
cimport pybayes.wrappers._random as _random
cimport pybayes.wrappers._resampling as _resampling
from pybayes._core.overrides cimport overrides
from pybayes.pdfs.base cimport BatchedPdf

cpdef int scheme_number(resampling) except -1
cpdef unwrapped(points, weights, list angles)
@cython.locals(size=Py_ssize_t)
cpdef regularized(drawn, points, weights, double bandwidth, rng)
cdef tuple _mean_and_cov(weights, points)
cdef _as_points(particles, width, str name)


cdef class AbstractEmpPdf(BatchedPdf):
    cdef object _weights, _log_weights, _shown, _accepted

    cdef Py_ssize_t _count(self) except -1
    cdef _refresh(self)
    cdef _current_weights(self)
    cdef _set_weights(self, weights, log_weights)
    cdef _write_weights(self, weights)
    @cython.locals(pdf=object)
    cdef _survivors(self, int scheme, rng)


cdef class CloudPdf(AbstractEmpPdf):
    cdef object _particles, _points
    cdef list _angles

    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cpdef covariance(self)
    cdef _set_cloud(self, particles, str name)
    cdef Py_ssize_t _count(self) except -1
    cdef _refresh(self)
    cdef tuple _moments(self)
    cdef _write_moments(self, weights, means, covs, Py_ssize_t row)
    cdef _pick(self, Py_ssize_t count, rng)
    cdef _select(self, index)
    cdef _select_in_place(self, index)
    cdef tuple _save(self)
    cdef _restore(self, tuple saved)
