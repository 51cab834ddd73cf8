cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._numpy as _numpy
from pybayes._core.callbacks cimport Callback
from pybayes._core.state cimport TrackedArray, TrackedCovariance


cdef class NoiseCallback(Callback):
    cpdef values(self, xs, cond=*)


cdef class Term:
    cdef readonly str name
    cdef public Py_ssize_t start
    cdef readonly bint vectorized
    cdef tuple shape
    cdef Callback callback
    cdef TrackedArray _matrix
    cdef object _given
    cdef list _calls

    cpdef value(self)
    cdef bint holds(self, value) except -1
    cdef Term replaced(self, value, Py_ssize_t start)
    cdef bint is_python(self) except -1
    cdef bint uses_cond(self) except -1
    @cython.locals(first=Py_ssize_t, length=Py_ssize_t)
    cdef at(self, Py_ssize_t step, Py_ssize_t count, bint has_cond)
    cdef tuple _call(self, bint has_cond)
    cdef _checked(self, stack)
