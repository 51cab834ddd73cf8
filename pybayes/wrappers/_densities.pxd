cpdef Py_ssize_t paired_rows(object first, object second) except -1
cpdef bint is_rows(object value, Py_ssize_t width) except -1
cpdef object as_row(object vector)
cpdef object get_row(object matrix, Py_ssize_t row)
cpdef set_row(object matrix, Py_ssize_t row, object values)
cpdef set_item(object vector, Py_ssize_t position, double value)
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
cdef int run_rows(
    RowsKernel kernel, const void* job, Py_ssize_t rows, Py_ssize_t cost
) except -1 nogil

# A normal density of n coordinates for each row c of `conds`: N(A c + b, root' root), or if
# `covs` is not NULL, N(c, covs[row]). The rows have m numbers, and lie `step` apart: m, or 0.
ctypedef struct Normals:
    Py_ssize_t rows, n, m, step
    const double* conds
    const double* A
    const double* b
    const double* root
    const double* covs

cdef int normal_logs(
    const Normals* normals, const double* xs, Py_ssize_t x_step, double* out
) except -1 nogil
cdef bint are_above(const double* values, Py_ssize_t size, double bound) noexcept nogil
