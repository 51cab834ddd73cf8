# cython: cdivision=True
"""C twin of `_densities.py`; the loops are in `kernels/densities.c`."""

from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, lgamma
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memmove

from pybayes.wrappers._linalg cimport factor, log_density
from pybayes.wrappers._numpy cimport (
    extent, indices, is_floats, new_matrix, new_vector, readable, size_of, writable
)

import numpy as np

from pybayes._core import threads

cdef extern from "densities.h":
    ctypedef struct LinearJob "pb_linear_job":
        double* out
        const double *xs
        const double *conds
        Py_ssize_t x_step, cond_step
        const double *A
        const double *b
        const double *root
        Py_ssize_t n, m

    ctypedef struct FamilyJob "pb_family_job":
        double* out
        const double *xs
        const double *locations
        const double *spreads
        Py_ssize_t x_step, parameter_step, n
        double shape, log_constant
        bint inverse

    ctypedef struct Kernels "pb_densities_table":
        RowsKernel affine, linear_gauss_log, exp, log, scalar_gauss_log, gamma_log
        bint (*all_above)(const double* values, Py_ssize_t count, double bound) noexcept nogil

    const Kernels* select_kernels "PB_SELECT(pb_densities)"

cdef extern from "Python.h":
    bint holds_gil "PyGILState_Check"() nogil

cdef const Kernels* kernels = select_kernels

cdef enum:
    BLOCKS_A_TASK = 4
    # In units of `cost`, about a nanosecond:
    WORTH_RELEASING_GIL = 20000
    WORTH_THREADS = 500000


cdef class _Tasks:
    """The rows of one job, as numbered tasks."""

    cdef RowsKernel kernel
    cdef const void* job
    cdef Py_ssize_t rows

    def __call__(self, Py_ssize_t number):
        cdef Py_ssize_t first = number * BLOCKS_A_TASK * BLOCK
        run_released(self.kernel, self.job, first, min(first + BLOCKS_A_TASK * BLOCK, self.rows))


cdef int run_blocks(
    RowsKernel kernel, const void* job, Py_ssize_t first, Py_ssize_t end
) except -1 nogil:
    while first < end:
        if kernel(job, first, min(BLOCK, end - first)):
            raise MemoryError
        first += BLOCK
    return 0


cdef int run_released(
    RowsKernel kernel, const void* job, Py_ssize_t first, Py_ssize_t end
) except -1:
    with nogil:
        run_blocks(kernel, job, first, end)
    return PyErr_CheckSignals()


cdef int run_rows(
    RowsKernel kernel, const void* job, Py_ssize_t rows, Py_ssize_t cost
) except -1 nogil:
    """`cost` is the rough time of one row, in nanoseconds. The caller may hold the GIL or not."""
    if rows * cost < WORTH_RELEASING_GIL or (rows * cost < WORTH_THREADS and not holds_gil()):
        return run_blocks(kernel, job, 0, rows)
    with gil:
        return run_long(kernel, job, rows, cost)


cdef int run_long(RowsKernel kernel, const void* job, Py_ssize_t rows, Py_ssize_t cost) except -1:
    if rows * cost < WORTH_THREADS:
        return run_released(kernel, job, 0, rows)
    cdef _Tasks tasks = _Tasks()
    tasks.kernel, tasks.job, tasks.rows = kernel, job, rows
    try:
        threads.for_each(tasks, (rows - 1) // (BLOCKS_A_TASK * BLOCK) + 1)
    finally:
        tasks.rows = 0  # a traceback may keep `tasks` alive after the job is gone
    return 0


cpdef Py_ssize_t paired_rows(object first, object second) except -1:
    return extent(second, 0) if extent(first, 0) == 1 else extent(first, 0)


cdef const double* rows_of(
    object array, Py_ssize_t rows, Py_ssize_t width, Py_ssize_t* step
) except NULL:
    """The address of `rows` rows, or of a single one; `step` leads from one to the next."""
    cdef bint single = extent(array, 0) == 1
    step[0] = 0 if single else width
    return readable(array, width if single else rows * width)


cpdef bint is_rows(object value, Py_ssize_t width) except -1:
    if not (is_floats(value) and value.ndim == 2 and extent(value, 1) == width):
        return False
    cdef Py_ssize_t size = extent(value, 0) * width
    flags = value.flags
    if not (flags.c_contiguous and flags.aligned):
        return False
    return kernels.all_above(readable(value, size), size, -INFINITY)


cpdef object as_row(object vector):
    cdef Py_ssize_t width = extent(vector, 0)
    row = new_matrix(1, width)  # quicker than making a view
    memcpy(writable(row, -1), readable(vector, width), width * sizeof(double))
    return row


cpdef object get_row(object matrix, Py_ssize_t row):
    cdef Py_ssize_t rows = extent(matrix, 0), width = extent(matrix, 1)
    cdef const double* data = readable(matrix, rows * width)
    if rows == 1:
        row = 0
    if not 0 <= row < rows:
        raise IndexError(f"there is no row {row} among {rows}")
    copy = new_vector(width)
    memcpy(writable(copy, width), data + row * width, width * sizeof(double))
    return copy


cpdef set_row(object matrix, Py_ssize_t row, object values):
    cdef Py_ssize_t rows = extent(matrix, 0), width = size_of(values)
    if not 0 <= row < rows:
        raise IndexError(f"there is no row {row} among {rows}")
    cdef double* data = writable(matrix, rows * width)
    memmove(data + row * width, readable(values, width), width * sizeof(double))


cpdef set_item(object vector, Py_ssize_t position, double value):
    if not 0 <= position < size_of(vector):
        raise IndexError(f"there is no position {position} among {size_of(vector)}")
    writable(vector, -1)[position] = value


cdef inline void copy_column(
    const double* source, Py_ssize_t step, double* target, Py_ssize_t width, Py_ssize_t rows
) noexcept nogil:
    cdef Py_ssize_t row
    for row in range(rows):
        target[row * width] = source[row * step]


cdef const Py_ssize_t* columns_among(object index, Py_ssize_t width) except NULL:
    cdef Py_ssize_t k, count = extent(index, 0)
    cdef const Py_ssize_t* columns = indices(index, count)
    for k in range(count):
        if not 0 <= columns[k] < width:
            raise IndexError(f"there is no column {columns[k]} among {width}")
    return columns


cpdef object get_columns(object first, object second, object index):
    cdef Py_ssize_t k, step, rows = 1, split = extent(first, 1), count = extent(index, 0)
    cdef const Py_ssize_t* columns = columns_among(index, split + extent(second, 1))
    cdef const double* source
    for k in range(count):
        if rows == 1:
            rows = extent(first if columns[k] < split else second, 0)
    result = new_matrix(rows, count)
    for k in range(count):
        if columns[k] < split:
            source = rows_of(first, rows, split, &step) + columns[k]
        else:
            source = rows_of(second, rows, extent(second, 1), &step) + columns[k] - split
        copy_column(source, step, writable(result, -1) + k, count, rows)
    return result


cpdef set_columns(object matrix, object index, object values):
    cdef Py_ssize_t k, rows = extent(matrix, 0), width = extent(matrix, 1), count = extent(index, 0)
    cdef const Py_ssize_t* columns = columns_among(index, width)
    cdef const double* source = readable(values, rows * count)
    cdef double* target = writable(matrix, rows * width)
    for k in range(count):
        copy_column(source + k, count, target + columns[k], width, rows)


cdef bint are_above(const double* values, Py_ssize_t size, double bound) noexcept nogil:
    return kernels.all_above(values, size, bound)


cpdef bint all_above(object array, double bound) except -1:
    cdef Py_ssize_t size = size_of(array)
    return kernels.all_above(readable(array, size), size, bound)


cdef object mapped(RowsKernel kernel, object array):
    cdef FamilyJob job
    cdef Py_ssize_t size = size_of(array)
    result = np.empty(array.shape)
    job.xs, job.out = readable(array, size), writable(result, size)
    run_rows(kernel, &job, size, 1)
    return result


cpdef object exp(object array):
    return mapped(kernels.exp, array)


cpdef object log(object array):
    return mapped(kernels.log, array)


cpdef object affine(object conds, object A, object b):
    cdef LinearJob job
    cdef Py_ssize_t rows = extent(conds, 0)
    job.n, job.m = extent(b, 0), extent(conds, 1)
    job.conds = rows_of(conds, rows, job.m, &job.cond_step)
    job.A, job.b = readable(A, job.n * job.m), readable(b, job.n)
    result = new_matrix(rows, job.n)
    job.out = writable(result, -1)
    run_rows(kernels.affine, &job, rows, job.n + job.n * job.m // 8)
    return result


cdef int singular_gauss_log(const void* task, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    cdef const LinearJob* job = <const LinearJob*>task
    cdef Py_ssize_t row, i, j, n = job.n
    cdef double* mean = <double*>malloc(2 * n * sizeof(double))
    if not mean:
        return -1
    for row in range(first, first + count):
        for i in range(n):
            mean[i] = job.b[i]
            for j in range(job.m):
                mean[i] += job.A[i * job.m + j] * job.conds[row * job.cond_step + j]
        job.out[row] = log_density(job.xs + row * job.x_step, mean, job.root, mean + n, n)
    free(mean)
    return 0


cdef int general_gauss_log(const void* task, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    cdef const FamilyJob* job = <const FamilyJob*>task
    cdef Py_ssize_t row, at, n = job.n
    cdef double* root = <double*>malloc((n + 1) * n * sizeof(double))
    if not root:
        return -1
    for row in range(first, first + count):
        at = row * job.parameter_step
        if row == first or job.parameter_step:
            factor(job.spreads + at * n, root, n)
        job.out[row] = log_density(
            job.xs + row * job.x_step, job.locations + at, root, root + n * n, n
        )
    free(root)
    return 0


cdef int normal_logs(
    const Normals* normals, const double* xs, Py_ssize_t x_step, double* out
) except -1 nogil:
    cdef Py_ssize_t i, rows = normals.rows, n = normals.n, m = normals.m
    cdef FamilyJob each
    if normals.covs:
        each.out, each.xs, each.x_step, each.n = out, xs, x_step, n
        each.locations, each.spreads, each.parameter_step = normals.conds, normals.covs, normals.step
        if n == 1 and are_above(each.spreads, rows if normals.step else 1, DBL_MIN):
            return run_rows(kernels.scalar_gauss_log, &each, rows, 2)
        return run_rows(general_gauss_log, &each, rows, 10 * n * n)
    cdef LinearJob job
    job.out, job.xs, job.x_step, job.n, job.m = out, xs, x_step, n, m
    job.conds, job.cond_step = normals.conds, normals.step
    job.A, job.b, job.root = normals.A, normals.b, normals.root
    for i in range(n):
        if job.root[i * n + i] == 0:
            return run_rows(singular_gauss_log, &job, rows, n * (8 + n + m))
    return run_rows(kernels.linear_gauss_log, &job, rows, n + n * (n + m) // 8)


cdef object logs_at(Normals* normals, object xs, object conds):
    cdef Py_ssize_t x_step
    normals.rows = paired_rows(xs, conds)
    normals.conds = rows_of(conds, normals.rows, normals.m, &normals.step)
    cdef const double* points = rows_of(xs, normals.rows, normals.n, &x_step)
    result = new_vector(normals.rows)
    normal_logs(normals, points, x_step, writable(result, -1))
    return result


cpdef object linear_gauss_log(object xs, object conds, object A, object b, object root):
    cdef Normals normals
    cdef Py_ssize_t n = extent(b, 0), m = extent(conds, 1)
    normals.n, normals.m, normals.covs = n, m, NULL
    normals.A, normals.b, normals.root = readable(A, n * m), readable(b, n), readable(root, n * n)
    return logs_at(&normals, xs, conds)


cpdef object gauss_log(object xs, object means, object covs):
    cdef Normals normals
    normals.n = normals.m = extent(means, 1)
    normals.covs = readable(covs, size_of(means) * normals.n)
    return logs_at(&normals, xs, means)


cpdef object gamma_log(object xs, double shape, object scales, bint inverse):
    cdef FamilyJob job
    cdef Py_ssize_t rows = paired_rows(xs, scales)
    job.xs = rows_of(xs, rows, 1, &job.x_step)
    job.spreads = rows_of(scales, rows, 1, &job.parameter_step)
    job.shape, job.inverse, job.log_constant = shape, inverse, -lgamma(shape)
    result = new_vector(rows)
    job.out = writable(result, -1)
    run_rows(kernels.gamma_log, &job, rows, 4)
    return result
