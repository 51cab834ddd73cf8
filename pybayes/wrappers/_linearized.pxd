cimport cython

from pybayes.wrappers._kalman cimport _Workspace


@cython.final
cdef class Stepper:
    cdef readonly object mean, cov, A, Q, y, y_mean, y_cov
    cdef readonly double log_likelihood
    cdef readonly bint observed
    cdef readonly Py_ssize_t completed
    cdef _Workspace kalman
    cdef list held
    cdef void* work

    cdef double* room(self, Py_ssize_t size) except NULL
    cpdef int advance(
        self, tuple transition, tuple sensor, ys, conds, mean, cov, bint always, record,
        Py_ssize_t start, Py_ssize_t stop,
    ) except -1
