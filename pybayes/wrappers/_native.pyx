# cython: cdivision=True
"""C twin of `_native.py`."""

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_Clear
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check
from libc.limits cimport INT_MAX
from libc.math cimport NAN, isnan
from libc.stdlib cimport free, malloc

from pybayes.wrappers._numpy cimport extent, is_floats, readable, size_of, writable

cnp.import_array()

cdef extern from "Python.h":
    # Raises the exception that is set, if any.
    int raise_pending "!!PyErr_Occurred"() except 1

cdef enum:
    IS_DONE, IS_FAILED, IS_OVERRUN

cdef enum:
    GUARD = 256
    ON_STACK = 1024
    MANY_ROWS = 256  # enough work to repay releasing the GIL

DONE, FAILED, OVERRUN = IS_DONE, IS_FAILED, IS_OVERRUN


cdef inline void copy(double* to, const double* source, Py_ssize_t size) noexcept nogil:
    # In pairs, which keeps the compiler from calling memcpy for a few numbers.
    cdef Py_ssize_t i
    for i in range(0, size - 1, 2):
        to[i], to[i + 1] = source[i], source[i + 1]
    if size % 2:
        to[size - 1] = source[size - 1]


cpdef object new_stack(Py_ssize_t count, tuple shape):
    cdef cnp.npy_intp[3] extents
    extents[0], extents[1], extents[2] = count, shape[0], shape[len(shape) - 1]
    return cnp.PyArray_SimpleNew(2 + (len(shape) > 1), extents, cnp.NPY_DOUBLE)


cdef bint unpack(object value, double* out, const cnp.npy_intp* shape, int ndim) except -1:
    cdef Py_ssize_t i, size = shape[1] if ndim == 2 else 1
    if PyFloat_Check(value) or type(value) is int:
        if ndim and size * shape[0] != 1:
            return False
        out[0] = PyFloat_AS_DOUBLE(value) if PyFloat_Check(value) else value
        return True
    if ndim and (type(value) is list or type(value) is tuple) and len(value) == shape[0]:
        for i in range(shape[0]):
            if not unpack(value[i], out + i * size, shape + 1, ndim - 1):
                return False
        return True
    if not (ndim and is_floats(value)):
        return False
    cdef cnp.ndarray array = <cnp.ndarray>value
    if cnp.PyArray_NDIM(array) != ndim or not cnp.PyArray_ISCARRAY_RO(array):
        return False
    for i in range(ndim):
        if cnp.PyArray_DIM(array, <int>i) != shape[i]:
            return False
    copy(out, <const double*>cnp.PyArray_DATA(array), size * shape[0])
    return True


cpdef bint store(object stack, Py_ssize_t row, object value) except -1:
    """This twin also takes numbers, and lists and tuples of them."""
    cdef double* data = writable(stack, -1)
    cdef cnp.ndarray array = <cnp.ndarray>stack
    cdef int ndim = cnp.PyArray_NDIM(array) - 1
    if not (1 <= ndim <= 2 and 0 <= row < cnp.PyArray_DIM(array, 0)):
        raise IndexError(f"there is no row {row} in a stack of shape {stack.shape}")
    cdef const cnp.npy_intp* shape = cnp.PyArray_DIMS(array) + 1
    return unpack(value, data + row * shape[0] * (shape[1] if ndim == 2 else 1), shape, ndim)


@cython.final
cdef class Native:
    def __cinit__(self, size_t address, size_t data, owner, bint trampoline, bint vectorized):
        self.function, self.data, self.owner = <Function>address, <void*>data, owner
        self.trampoline, self.vectorized = trampoline, vectorized

    cdef int call(
        self, const double* xs, Py_ssize_t count, Py_ssize_t n, const double* cond, Py_ssize_t k,
        double* out, Py_ssize_t m, bint quiet,
    ) except -1 nogil:
        """`fill` on memory: `count` rows of n numbers give as many of m.

        If `quiet`, an exception that the function sets is dropped, and only the status tells.
        """
        cdef double[ON_STACK] stack
        cdef Py_ssize_t row, i
        cdef int status = IS_DONE
        if self.vectorized:
            count, n, m = 1, count * n, count * m
        cdef Py_ssize_t size = n + k + m + GUARD
        cdef double* x = &stack[0] if size <= ON_STACK else NULL
        if ON_STACK < size <= INT_MAX:
            x = <double*>malloc(size * sizeof(double))
        if x == NULL:
            with gil:
                raise MemoryError(f"no room to pass {size} numbers to a compiled function")
        cdef double* u = x + n if k else NULL
        cdef double* result = x + n + k
        for row in range(count):
            copy(x, xs + row * n, n)
            copy(u, cond, k)
            if self.trampoline:
                result = out + row * m
            else:
                for i in range(m + 1):
                    result[i] = NAN
            if self.function(x, <int>n, u, <int>k, result, <int>m, self.data):
                status = IS_FAILED
                break
            if not self.trampoline:
                if not isnan(result[m]):
                    status = IS_OVERRUN
                    break
                copy(out + row * m, result, m)
        if size > ON_STACK:
            free(x)
        if status == IS_FAILED:
            with gil:
                if quiet:
                    PyErr_Clear()
                raise_pending()
        return status

    cpdef int fill(self, object xs, object cond, object out) except -1:
        cdef Py_ssize_t count = extent(xs, 0), n = extent(xs, 1), m = size_of(out) // max(count, 1)
        cdef Py_ssize_t k = 0 if cond is None else size_of(cond)
        cdef const double* rows = readable(xs, count * n)
        cdef const double* u = readable(cond, k) if k else NULL
        cdef double* values = writable(out, count * m)
        cdef int status
        if count < MANY_ROWS:
            return self.call(rows, count, n, u, k, values, m, False)
        with nogil:
            status = self.call(rows, count, n, u, k, values, m, False)
        return status
