cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.pdfs._rows as rows
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._numpy as _numpy
from pybayes._core.overrides cimport overrides
from pybayes._core.state cimport Saveable
from pybayes.pdfs.rv cimport RV, RVComp, anonymous

cdef RV _as_rv(rv, Py_ssize_t dimension, str name)
cdef bint _is_in_c(pdf, str name) except -1


cdef class CPdf(Saveable):
    cdef RV _rv, _cond_rv

    cpdef Py_ssize_t shape(self) except -1
    cpdef Py_ssize_t cond_shape(self) except -1
    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cpdef double eval_log(self, x, cond=*) except? -1
    cpdef sample(self, cond=*)
    cpdef sample_many(self, conds, rng=*)
    cpdef eval_log_many(self, xs, conds=*)

    @cython.locals(pdf=object)
    cdef _draw(self, conds, rng)
    @cython.locals(pdf=object)
    cdef _log_density(self, xs, conds)
    cpdef _log_marginal(self, xs, conds)
    @cython.locals(pdf=object, i=Py_ssize_t, conditional=bint, takes_rng=bint, in_c=bint)
    cdef _draw_rows(self, conds, rng)
    @cython.locals(pdf=object, i=Py_ssize_t, conditional=bint, in_c=bint, logs=list)
    cdef _log_rows(self, xs, conds)
    cdef _log_part(self, xs, conds)
    cdef tuple _kernel_form(self)
    cdef list _angle_positions(self)
    cdef _cannot_drop(self, xs)
    cdef _unset(self)
    cdef str _result_of(self, str method)

    cpdef _set_rvs(self, shape, rv, cond_shape, cond_rv)
    cpdef _check_x(self, x)
    cpdef _check_cond(self, cond)


cdef class Pdf(CPdf):
    cpdef Py_ssize_t cond_shape(self) except -1
    cpdef _set_rv(self, shape, rv)


cdef class BatchedCPdf(CPdf):
    cpdef sample(self, cond=*, rng=*)
    cpdef double eval_log(self, x, cond=*) except? -1
    cdef _draws(self, conds, rng)
    cdef _logs(self, xs, conds)
    cdef _part_logs(self, xs, conds)
    cdef _draw_rows(self, conds, rng)
    cdef _log_rows(self, xs, conds)
    cdef _log_part(self, xs, conds)


cdef class BatchedPdf(Pdf):
    cpdef sample(self, cond=*, rng=*)
    cpdef double eval_log(self, x, cond=*) except? -1
    cdef _draws(self, Py_ssize_t count, rng)
    cdef _logs(self, xs)
    cdef double _log(self, x) except? -1
    cdef _part_logs(self, xs)
    cdef _draw_rows(self, conds, rng)
    cdef _log_rows(self, xs, conds)
    cdef _log_part(self, xs, conds)
