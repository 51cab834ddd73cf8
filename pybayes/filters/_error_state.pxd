cimport cython

from pybayes.wrappers._kalman cimport Stepper
from pybayes.wrappers._numpy cimport Tracked


@cython.final
cdef class ErrorState:
    cdef Stepper _stepper
    cdef object _zero, _no_A, _no_C, _no_R
    cdef Tracked correction, cov, y_cov, _expected, _observed

    cdef predict(self, A, Q)
    cdef double update(self, C, R, residual, mean, expected) except? -1
    @cython.locals(failure=int)
    cdef bint _step(self, bint predict, residual) except -1


cdef Tracked _room(shape)
