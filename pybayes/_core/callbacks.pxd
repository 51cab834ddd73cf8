cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._native as _native
cimport pybayes.wrappers._numpy as _numpy
from pybayes.wrappers._native cimport Native


cdef class Callback:
    cdef readonly object function
    cdef readonly tuple shape
    cdef readonly bint vectorized
    cdef str _name, _label
    cdef tuple _shapes
    cdef dict _natives

    cpdef Native native(self, bint conditioned)
    cpdef values(self, xs, cond=*)
    @cython.locals(native=Native, status=int)
    cpdef evaluate(self, xs, cond=*)
    @cython.locals(i=Py_ssize_t, count=Py_ssize_t, elementwise=bint)
    cdef _call(self, xs, cond)
    cdef _shaped(self, value, tuple lead)
