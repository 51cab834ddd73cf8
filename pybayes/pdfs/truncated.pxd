cimport pybayes.pdfs._rows as rows
from pybayes.pdfs.base cimport BatchedPdf


cdef class TruncatedNormPdf(BatchedPdf):
    cdef public object mu, sigma_sq, a, b

    cdef _current(self)
    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cdef _draws(self, Py_ssize_t count, rng)
    cdef _logs(self, xs)
