cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._nonlinear as _nonlinear
cimport pybayes.wrappers._numpy as _numpy
from pybayes._core.state cimport TrackedArray, TrackedCovariance
from pybayes.filters.gaussian cimport GaussianFilter, blank_outputs
from pybayes.pdfs.gauss cimport GaussPdf
from pybayes.wrappers._kalman cimport Stepper
from pybayes.wrappers._numpy cimport Tracked

cdef tuple _MATRICES

cdef TrackedArray _control_matrix(value, tuple shape, str name)
cdef _checked(TrackedArray matrix)
@cython.locals(scratch=Tracked)
cdef Tracked _scratch(Tracked tracked)
cdef _check_step(int failure)


cdef class KalmanFilter(GaussianFilter):
    cdef TrackedArray _A, _B, _C, _D
    cdef TrackedCovariance _Q, _R
    cdef Py_ssize_t _k
    cdef Stepper _stepper, _latest
    cdef dict _sensors

    @cython.locals(n=Py_ssize_t, j=Py_ssize_t, control=TrackedArray)
    cdef _set_model(self, A, B, C, D, Q, R, state_pdf)
    cdef Stepper _new_stepper(self, Py_ssize_t j)
    cpdef bint bayes(self, yt, cond=*) except -1
    cpdef predict(self, cond=*)
    @cython.locals(j=Py_ssize_t, sensor=dict)
    cpdef update(self, yt, cond=*, C=*, R=*)
    cdef dict _as_sensor(self, C, R)
    cdef _control(self, cond, bint needed)
    @cython.locals(stepper=Stepper, P=GaussPdf, S=GaussPdf, watched=bint)
    cdef bint _plain_step(self, bint predict, y) except -1
    @cython.locals(stepper=Stepper, P=GaussPdf, S=GaussPdf, observed=Tracked, unobserved=bint)
    cdef int _step(self, bint predict, y, u, dict given) except -1
    @cython.locals(stepper=Stepper, S=GaussPdf)
    cdef _forecast(self)
    @cython.locals(P=GaussPdf)
    cdef _record_unseen_predict(self, cond, bint updated)
    @cython.locals(stepper=Stepper, P=GaussPdf, own=bint)
    cdef Stepper _loaded_stepper(self, dict given)
    cdef tuple _tracked_matrices(self)
    @cython.locals(tracked=TrackedArray)
    cdef _checked_matrix(self, str name)
    cdef _roll_back(self, tuple checkpoint)
    cdef double _latest_log_likelihood(self) except? -1
    cdef _sweep(self, ys, conds, dict matrices, bint smooth, gate)
    @cython.locals(t=Py_ssize_t, failure=int, limits=list, controlled=bint)
    cdef _outliers(self, series, controls, dict parts, gate)
    cdef _trace(self, system, series, bint smooth)
