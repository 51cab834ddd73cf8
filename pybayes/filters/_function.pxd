cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.pdfs._callback as callback
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._numpy as _numpy


@cython.final
cdef class ModelFunction:
    cdef str name
    cdef object function, jacobian, angles, _conditioned
    cdef Py_ssize_t size
    cdef bint vectorized

    cdef ModelFunction replace(self, function, jacobian)
    cdef value(self, x, cond)
    cdef values(self, xs, cond)
    @cython.locals(n=Py_ssize_t)
    cdef slope(self, x, cond)
    cdef _call(self, function, x, cond)
    cdef bint _passes(self, cond) except -1
