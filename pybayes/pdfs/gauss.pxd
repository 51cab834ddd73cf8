cimport pybayes._arrays as arrays
cimport pybayes.wrappers._linalg as _linalg
from pybayes._state cimport Covariance, Parameter
from pybayes.pdfs._batched cimport BatchedPdf


cdef class AbstractGaussPdf(BatchedPdf):
    cdef Parameter _mean
    cdef Covariance _cov

    cpdef _set_parameters(self, mean, cov, rv)
    cdef _normal_draws(self, Py_ssize_t count, rng)
    cdef _normal_logs(self, xs)
    cdef double _normal_part(self, y) except? -1


cdef class GaussPdf(AbstractGaussPdf):
    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cpdef covariance(self)
    cdef _draws(self, Py_ssize_t count, rng)
    cdef double _log(self, x) except? -1
    cdef _logs(self, xs)
    cdef double _part_log(self, y) except? -1


cdef class LogNormPdf(AbstractGaussPdf):
    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cdef _draws(self, Py_ssize_t count, rng)
    cdef _logs(self, xs)
    cdef double _part_log(self, y) except? -1
