cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._numpy as _numpy
from pybayes._core.state cimport TrackedCovariance, TrackedArray


cdef class BankModel:
    cdef readonly Py_ssize_t n, j, k
    cdef readonly dict fixed, extras
    cdef readonly object kalman_class, kalman_params

    cdef _fix(self, str name, value)
    @cython.locals(parameter=TrackedArray, varying=dict, found=list, name=str)
    cdef tuple matrices(self, particles, Py_ssize_t j, Py_ssize_t k)
    cdef dict _varying(self, particles, Py_ssize_t j, Py_ssize_t k)


cdef tuple _shape(name, Py_ssize_t n, j, k)
cdef _times_identity(variances, Py_ssize_t size)
