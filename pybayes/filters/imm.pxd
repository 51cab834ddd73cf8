cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._nonlinear as _nonlinear
cimport pybayes.wrappers._numpy as _numpy
from pybayes._core.state cimport TrackedArray
from pybayes.filters.gaussian cimport GaussianFilter
from pybayes.filters.nonlinear cimport NonlinearFilter
from pybayes.pdfs.gauss cimport GaussPdf


cdef class _Probabilities(TrackedArray):
    cpdef check(self, value)


cdef class IMMFilter(GaussianFilter):
    cdef tuple _filters, _merged
    cdef TrackedArray _transition, _probs
    cdef object _prior_probs
    cdef bint _pending

    cdef _set_modes(self, filters, transition_probs, mode_probs)
    @cython.locals(first=GaussianFilter)
    cdef _start(self)
    cpdef bint bayes(self, yt, cond=*) except -1
    @cython.locals(mode=GaussianFilter)
    cpdef predict(self, cond=*)
    cpdef update(self, yt, cond=*, sensor=*)
    @cython.locals(mode=GaussianFilter, score=double)
    cdef _advance(self, str method, tuple arguments, dict sensor, starts=*)
    @cython.locals(mode=GaussianFilter, nonlinear=NonlinearFilter)
    cdef bint _can_sweep(self) except -1
    @cython.locals(mode=GaussianFilter, nonlinear=NonlinearFilter)
    cdef Py_ssize_t _sweep(self, series, conds, record, Py_ssize_t start) except -1
    cdef bint _is_edited(self) except -1
    cdef _take_edits(self)
    @cython.locals(k=Py_ssize_t, transition=TrackedArray)
    cdef _mix(self)
    @cython.locals(mode=GaussianFilter, pdf=GaussPdf)
    cdef tuple _moments(self, bint of_state)
    cdef _summarise(self)
    @cython.locals(first=GaussianFilter)
    cdef _observe(self, yt, double score)
    cdef _forecast(self)
    cdef double _predictive_log(self, y) except? -1
    @cython.locals(mode=GaussianFilter)
    cdef double _consult(self, y) except? -1
    @cython.locals(mode=GaussianFilter, probs=TrackedArray)
    cdef tuple _checkpoint(self)
    @cython.locals(mode=GaussianFilter)
    cdef _roll_back(self, tuple checkpoint)


cdef _restart(GaussianFilter target, mean, cov)
@cython.locals(mode=GaussianFilter)
cdef _angles_of(tuple filters, bint of_state)
