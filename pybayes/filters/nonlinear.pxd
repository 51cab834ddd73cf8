cimport cython

cimport pybayes._core.arrays as arrays
from pybayes.filters._term cimport Term
from pybayes.filters.gaussian cimport GaussianFilter, blank_outputs
from pybayes.wrappers._linearized cimport Stepper


cdef class NonlinearFilter(GaussianFilter):
    cdef list _terms, _overriding
    cdef tuple _names
    cdef dict _steppers
    cdef object _scaling, _sensor_angles
    cdef Py_ssize_t _steps

    cdef _set_model(self, dict given, state_pdf)
    cdef _set_terms(self, list values, starts, bint vectorized, angles, Py_ssize_t j)
    cdef _find_outputs(self, cond, dict changes)
    @cython.locals(term=Term)
    cdef _assign(self, str name, value)
    @cython.locals(term=Term, latest=Term)
    cdef list _model(self)
    cpdef bint bayes(self, yt, cond=*) except -1
    cpdef predict(self, cond=*)
    cdef _update(self, yt, cond, h, R, angles, jacobian)
    cdef Stepper _take_stepper(self, Py_ssize_t j)
    @cython.locals(stepper=Stepper, j=Py_ssize_t, step=Py_ssize_t, count=Py_ssize_t, has_cond=bint)
    cdef _advance(self, bint predict, ys, conds, other, record, Py_ssize_t start, Py_ssize_t stop)
    cpdef double evidence_log(self, yt) except? -1
    @cython.locals(stepper=Stepper, term=Term)
    cdef _forecast(self)
    cdef _run(self, ys, conds, bint smooth, gate, dict terms)
    @cython.locals(term=Term)
    cdef list _terms_with(self, dict given, Py_ssize_t steps)
    @cython.locals(start=Py_ssize_t, stretch=Py_ssize_t, steps=Py_ssize_t)
    cdef _sweep(self, series, conds, bint smooth, gate)
    cdef bint _is_customised(self) except -1
    @cython.locals(term=Term)
    cdef bint _is_compiled(self) except -1
    cdef tuple _as_mode(self, Py_ssize_t count, bint has_cond)
    cdef tuple _checkpoint(self)
    cdef _roll_back(self, tuple checkpoint)


@cython.locals(function=Term, jacobian=Term, noise=Term)
cdef tuple _half(
    list terms, Py_ssize_t first, Py_ssize_t step, Py_ssize_t count, bint has_cond, angles
)
@cython.locals(term=Term)
cdef _check_cond_is_used(list model)
cdef _raise_for(int status)
cdef _as_angles(value, Py_ssize_t size, str name)
cdef _as_cond(cond)
