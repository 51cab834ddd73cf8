from pybayes.pdfs.base cimport BatchedPdf


cdef class ScipyPdf(BatchedPdf):
    cdef object _frozen

    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cdef _moment(self, str name)
    cdef _draws(self, Py_ssize_t count, rng)
    cdef _scipy_logs(self, xs)
    cdef _logs(self, xs)
    cdef _part_logs(self, xs)
