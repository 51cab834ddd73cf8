cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.pdfs._foreign as foreign
cimport pybayes.pdfs._rows as rows
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._numpy as _numpy
from pybayes._core.state cimport Saveable
from pybayes.pdfs.rv cimport RV, RVComp

cdef object _SAMPLE_MANY, _EVAL_LOG_MANY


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
    cpdef _draw(self, conds, rng)
    @cython.locals(pdf=object)
    cpdef _score(self, xs, conds)
    cpdef _score_observed(self, y, conds)
    cpdef _score_gappy(self, xs, conds)
    @cython.locals(pdf=object, i=Py_ssize_t, conditional=bint, takes_rng=bint, compiled=bint)
    cdef _draw_rows(self, conds, rng)
    @cython.locals(pdf=object, i=Py_ssize_t, conditional=bint, compiled=bint, logs=list)
    cdef _score_rows(self, xs, conds)
    cdef _score_part(self, xs, conds)
    cdef _cannot_drop(self, xs)
    cdef bint _replaces(self, str name, method) except -1
    cdef _unset(self)
    cdef str _result_of(self, str method)

    cpdef _set_rvs(self, shape, rv, cond_shape, cond_rv)
    cpdef _check_x(self, x)
    cpdef _check_cond(self, cond)


cdef class Pdf(CPdf):
    cpdef Py_ssize_t cond_shape(self) except -1
    cpdef _set_rv(self, shape, rv)
