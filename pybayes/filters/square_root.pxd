cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._numpy as _numpy
from pybayes.filters.kalman cimport KalmanFilter
from pybayes.pdfs.gauss cimport GaussPdf
from pybayes.wrappers._kalman cimport Stepper
from pybayes.wrappers._square_root cimport RootStepper


cdef class SquareRootKalmanFilter(KalmanFilter):
    cdef object _root, _squared

    cdef _set_model(self, A, B, C, D, Q, R, state_pdf)
    cdef _present_root(self)
    cdef Stepper _new_stepper(self, Py_ssize_t j)
    @cython.locals(stepper=RootStepper)
    cdef Stepper _loaded_stepper(self, dict given)
    @cython.locals(stepper=RootStepper)
    cdef int _step(self, bint predict, y, u, dict given) except -1
    cdef _trace(self, system, series, bint smooth)
    cdef tuple _checkpoint(self)
    cdef _roll_back(self, tuple checkpoint)
