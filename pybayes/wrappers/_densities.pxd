cpdef Py_ssize_t paired_rows(object first, object second) except -1
cpdef bint is_rows(object value, Py_ssize_t width) except -1
cpdef object as_row(object vector)
cpdef object get_row(object matrix, Py_ssize_t row)
cpdef set_row(object matrix, Py_ssize_t row, object values)
cpdef object get_columns(object first, object second, object index)
cpdef set_columns(object matrix, object index, object values)
cpdef bint all_above(object array, double bound) except -1
cpdef object exp(object array)
cpdef object log(object array)
cpdef object affine(object conds, object A, object b)
cpdef object linear_gauss_log(object xs, object conds, object A, object b, object root)
cpdef object gauss_log(object xs, object means, object covs)
cpdef object gamma_log(object xs, double shape, object scales, bint inverse)

# For the other C twins: running a kernel over the rows of a cloud.
cdef enum:
    BLOCK = 8192  # rows of one kernel call; fixed, because random streams restart at each

ctypedef int (*RowsKernel)(const void* job, Py_ssize_t first, Py_ssize_t count) noexcept nogil
cdef int run_rows(RowsKernel kernel, const void* job, Py_ssize_t rows, Py_ssize_t cost) except -1
