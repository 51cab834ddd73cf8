cimport cython

cimport pybayes.pdfs._rows as rows
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._random as _random
from pybayes._core.callbacks cimport Callback
from pybayes._core.overrides cimport overrides
from pybayes.pdfs.base cimport BatchedCPdf, CPdf
from pybayes.pdfs.gauss cimport GaussPdf


cdef class FunctionCPdf(BatchedCPdf):
    cdef Callback _f
    cdef public object vectorized

    cdef _set_function(self, f, vectorized)
    cdef _values(self, conds)


cdef class AdditiveNoiseCPdf(FunctionCPdf):
    cdef CPdf _noise
    cdef list _angles
    cdef object _identity

    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cdef CPdf _current_noise(self)
    @cython.locals(normal=GaussPdf)
    cdef GaussPdf _as_normal(self, noise)
    @cython.locals(noise=CPdf, normal=GaussPdf)
    cdef _draws(self, conds, rng)
    cdef _residuals(self, xs, conds)
    @cython.locals(noise=CPdf, normal=GaussPdf)
    cdef _logs(self, xs, conds)
    cdef _part_logs(self, xs, conds)
    @cython.locals(normal=GaussPdf)
    cdef tuple _kernel_form(self)
    cdef list _angle_positions(self)


cdef class PoissonCPdf(FunctionCPdf):
    cdef _rates(self, conds)
    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cdef _draws(self, conds, rng)
    cdef _logs(self, xs, conds)
    cdef _part_logs(self, xs, conds)
