cimport cython

cimport pybayes.wrappers._diffuse as _diffuse
cimport pybayes.wrappers._numpy as _numpy

cdef Py_ssize_t _first_stretch(Py_ssize_t free) noexcept
cpdef filter_series(system, ys, start)


cdef class ForwardFilter:
    cdef readonly object system, ys, mask, kernel, states, evidence, floor
    cdef readonly object log_norm, squares, rank
    cdef public object columns, cov
    cdef readonly Py_ssize_t groups, series, steps, step, safe_steps, span, replaced
    cdef list changes
    cdef object first_variances

    @cython.locals(left=Py_ssize_t, held=Py_ssize_t, free=Py_ssize_t)
    cpdef Py_ssize_t stretch(self) except -1
    @cython.locals(start=Py_ssize_t, stop=Py_ssize_t, in_place=bint)
    cpdef sweep(self, Py_ssize_t steps, keep=*, bint smooth=*)
    cdef bint _may_hide_states(self, start, stop) except -1
    cpdef account(self, trace)
    cdef _join(self, estimate, bint distorted)
    cdef bint _check_distortion(self, estimate) except -1
    cpdef ForwardFilter finish(self, bint exact_squares=*)
    cpdef log_likelihood(self)


@cython.locals(pieces=list, last=Py_ssize_t, steps=Py_ssize_t)
cpdef list filter_fields(ForwardFilter forward, bint final_step_only, bint finite_part=*)
cpdef run_ahead(future, columns, cov, series, steps, kernel)
@cython.locals(series=Py_ssize_t)
cpdef tuple forecast(ForwardFilter forward, future, Py_ssize_t steps)
