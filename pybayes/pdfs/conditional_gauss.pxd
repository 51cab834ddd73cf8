cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.pdfs._rows as rows
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._random as _random
from pybayes._core.callbacks cimport Callback
from pybayes._core.overrides cimport overrides
from pybayes._core.state cimport TrackedCovariance, TrackedArray
from pybayes.pdfs.base cimport BatchedCPdf
from pybayes.pdfs.gauss cimport AbstractGaussPdf, GaussPdf, LogNormPdf


cdef class GaussFamilyCPdf(BatchedCPdf):
    cdef object _base_class

    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cdef _set_base_class(self, base_class)
    cdef tuple _moments(self, conds)
    cdef _normal_draws(self, conds, rng)
    cdef _normal_logs(self, xs, conds)
    cdef _normal_part(self, xs, conds)
    cdef list _given(self, conds)
    @cython.locals(pdf=AbstractGaussPdf)
    cdef _draws(self, conds, rng)
    cdef _logs(self, xs, conds)
    cdef _part_logs(self, xs, conds)
    cdef _logs_by_row(self, xs, conds)


cdef class MLinGaussCPdf(GaussFamilyCPdf):
    cdef TrackedArray _A, _b
    cdef TrackedCovariance _cov

    cdef _set_parameters(self, cov, A, b)
    cdef MLinGaussCPdf _current(self)
    cdef tuple _moments(self, conds)
    cdef _normal_draws(self, conds, rng)
    cdef _normal_logs(self, xs, conds)
    cdef _normal_part(self, xs, conds)
    cdef tuple _kernel_form(self)


cdef class LinGaussCPdf(GaussFamilyCPdf):
    cdef public object a, b, c, d

    cdef tuple _moments(self, conds)


cdef class GaussCPdf(GaussFamilyCPdf):
    cdef Callback _f, _g
    cdef public object vectorized

    cdef _set_functions(self, f, g, vectorized)
    @cython.locals(f=Callback, g=Callback)
    cdef tuple _moments(self, conds)
    cdef tuple _kernel_form(self)
