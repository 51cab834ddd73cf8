cimport cython

ctypedef int (*Function)(double*, int, double*, int, double*, int, void*) noexcept nogil

cpdef object new_stack(Py_ssize_t count, tuple shape)
cpdef bint store(object stack, Py_ssize_t row, object value) except -1


@cython.final
cdef class Native:
    cdef Function function
    cdef void* data
    cdef object owner
    cdef bint trampoline, vectorized

    cdef int call(
        self, const double* xs, Py_ssize_t count, Py_ssize_t n, const double* cond, Py_ssize_t k,
        double* out, Py_ssize_t m, bint quiet,
    ) except -1 nogil
    cpdef int fill(self, object xs, object cond, object out) except -1
