cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._numpy as _numpy
from pybayes.filters.gaussian cimport GaussianFilter
from pybayes.filters.linear cimport LinearFilter
from pybayes.pdfs.gauss cimport GaussPdf
from pybayes.wrappers._kalman cimport Stepper
from pybayes.wrappers._numpy cimport Tracked

cdef _check_step(int failure)


cdef class KalmanFilter(LinearFilter):
    cdef Stepper _stepper, _latest
    cdef dict _sensors
    cdef bint _customised, _may_repeat

    cdef _prepare(self)
    cdef Stepper _new_stepper(self, Py_ssize_t j)
    cpdef bint bayes(self, yt, cond=*) except -1
    cpdef predict(self, cond=*)
    cpdef update(self, yt, cond=*, C=*, R=*)
    @cython.locals(P=GaussPdf, S=GaussPdf, stepper=Stepper)
    cdef _step(self, bint predict, y, u)
    @cython.locals(P=GaussPdf, S=GaussPdf, observed=Tracked)
    cdef _advance(self, Stepper stepper, bint predict, y, u, C, D, R)
    cdef _roll_back(self, tuple checkpoint)
    cdef double _latest_log_likelihood(self) except? -1
    cdef _sweep(self, ys, conds, dict matrices, bint smooth)
    cdef _trace(self, system, series, bint smooth)
