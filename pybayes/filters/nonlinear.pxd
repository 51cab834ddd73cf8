cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._nonlinear as _nonlinear
from pybayes._core.callbacks cimport Callback
from pybayes._core.state cimport TrackedCovariance
from pybayes.filters._error_state cimport ErrorState
from pybayes.filters.gaussian cimport GaussianFilter


cdef class ModelFunction:
    cdef str name
    cdef Callback value, slope
    cdef object function, jacobian, angles
    cdef Py_ssize_t n, size
    cdef bint vectorized, conditioned

    cdef ModelFunction replace(self, function, jacobian)


cdef class NonlinearFilter(GaussianFilter):
    cdef ModelFunction _f, _h
    cdef TrackedCovariance _Q, _R
    cdef dict _errors
    cdef object _tape, _cond
    cdef Py_ssize_t _steps
    cdef bint _customised, _pending

    cdef _set_model(self, dict given, state_pdf, built_in)
    cdef tuple _linearise(self, ModelFunction g, mean, cov, noise, cond)
    cpdef bint bayes(self, yt, cond=*) except -1
    cpdef predict(self, cond=*)
    @cython.locals(sensor=ModelFunction)
    cdef _update(self, yt, cond, h, R, angles, jacobian)
    @cython.locals(error=ErrorState)
    cdef ErrorState _error_state(self, Py_ssize_t j)
    @cython.locals(error=ErrorState, observe=bint, score=double)
    cdef _advance(self, bint predict, y, cond, ModelFunction sensor, R)
    @cython.locals(error=ErrorState)
    cdef _forecast(self)
    cdef _smoothed(self, out, tape, prior_cov)
    cdef tuple _checkpoint(self)
    cdef _roll_back(self, tuple checkpoint)


cdef _as_noise(R)
cdef _as_cond(cond)
