cimport pybayes._arrays as arrays
cimport pybayes.wrappers._linalg as _linalg
from pybayes._state cimport Covariance, Parameter
from pybayes.pdfs.base cimport Pdf


cdef class AbstractGaussPdf(Pdf):
    cdef Parameter _mean
    cdef Covariance _cov

    cpdef _set_parameters(self, mean, cov, rv)


cdef class GaussPdf(AbstractGaussPdf):
    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cpdef covariance(self)
    cpdef double eval_log(self, x, cond=*) except? -1
    cpdef sample(self, cond=*, rng=*)
