cimport pybayes.pdfs._callback as callback
cimport pybayes.wrappers._densities as _densities
from pybayes.pdfs.base cimport BatchedCPdf, CPdf


cdef class FunctionCPdf(BatchedCPdf):
    cdef public object f, vectorized

    cdef _set_function(self, f, vectorized)
    cdef _values(self, conds)


cdef class AdditiveNoiseCPdf(FunctionCPdf):
    cdef CPdf _noise
    cdef list _angles

    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cdef _draws(self, conds, rng)
    cdef _residuals(self, xs, conds)
    cdef _logs(self, xs, conds)
    cdef _part_logs(self, xs, conds)


cdef class PoissonCPdf(FunctionCPdf):
    cdef _rates(self, conds)
    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cdef _draws(self, conds, rng)
    cdef _logs(self, xs, conds)
    cdef _part_logs(self, xs, conds)
