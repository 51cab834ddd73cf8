cimport pybayes.pdfs._rows as rows
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._random as _random
from pybayes.pdfs.base cimport BatchedCPdf, BatchedPdf

cdef _column(value, count)


cdef class GammaPdf(BatchedPdf):
    cdef public object k, theta

    cdef tuple _current(self)
    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cdef _draws(self, Py_ssize_t count, rng)
    cdef _logs(self, xs)


cdef class InverseGammaPdf(BatchedPdf):
    cdef public object alpha, beta

    cdef tuple _current(self)
    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cdef _draws(self, Py_ssize_t count, rng)
    cdef _logs(self, xs)


cdef class RelativeNoiseCPdf(BatchedCPdf):
    cdef public object gamma

    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cdef _positive(self, conds)
    cdef double _precision(self) except -1


cdef class GammaCPdf(RelativeNoiseCPdf):
    cdef _draws(self, conds, rng)
    cdef _logs(self, xs, conds)


cdef class InverseGammaCPdf(RelativeNoiseCPdf):
    cdef _draws(self, conds, rng)
    cdef _logs(self, xs, conds)
