cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.pdfs._rows as rows
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._linalg as _linalg
cimport pybayes.wrappers._numpy as _numpy
cimport pybayes.wrappers._random as _random
from pybayes._core.overrides cimport overrides
from pybayes._core.state cimport TrackedCovariance, TrackedArray
from pybayes.pdfs.base cimport BatchedPdf


cdef class AbstractGaussPdf(BatchedPdf):
    cdef TrackedArray _mean
    cdef TrackedCovariance _cov
    cdef object _angles, _owner

    @cython.locals(location=TrackedArray, spread=TrackedCovariance)
    cpdef _set_parameters(self, mean, cov, rv)
    cdef _location(self)
    cdef TrackedCovariance _spread(self)
    cdef _normal_draws(self, Py_ssize_t count, rng)
    cdef _normal_logs(self, xs)
    cdef _normal_part(self, xs)


cdef class GaussPdf(AbstractGaussPdf):
    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cpdef covariance(self)
    cdef _draws(self, Py_ssize_t count, rng)
    cdef double _log(self, x) except? -1
    cdef _logs(self, xs)
    cdef _part_logs(self, xs)
    cdef _nearest(self, xs)


cdef class LogNormPdf(AbstractGaussPdf):
    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cdef _draws(self, Py_ssize_t count, rng)
    cdef _logs(self, xs)
    cdef _part_logs(self, xs)
