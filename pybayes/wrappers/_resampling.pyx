# cython: cdivision=True
"""C twin of `_resampling.py`; the loops are in `kernels/resampling.c`."""

# This comes first, as it picks the version of NumPy's API.
cdef extern from "buffers.h":
    object pb_buffers_new()
    void pb_buffers_close(object handler)
    object PyDataMem_SetHandler(object handler)

cimport cython
cimport numpy as cnp
from libc.math cimport isfinite
from libc.stdint cimport uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

cimport pybayes.wrappers._random as _random
from pybayes.wrappers._densities cimport BLOCK, RowsKernel, run_rows
from pybayes.wrappers._numpy cimport extent, indices, new_matrix, new_vector, readable, writable

cnp.import_array()

cdef extern from "resampling.h":
    ctypedef struct Job "pb_cloud_job":
        Py_ssize_t count, block, width, extra_width, extra_step, uniform_step
        double *logs
        const double *log_priors
        const double *weights
        const double *points
        const double *extra
        const double *uniforms
        double *out
        double *partials
        Py_ssize_t* index
        Py_ssize_t source_rows
        bint* stray

    ctypedef struct Kernels "pb_resampling_table":
        RowsKernel exponentiate, rescale, block_moments, block_sums, spaced, take, join
        double (*merge_weights)(const Job* job, double* effective) noexcept nogil
        void (*merge_moments)(const Job* job, double* mean, double* cov) noexcept nogil
        void (*add_average)(const Job* job, double* cov, Py_ssize_t size) noexcept nogil
        bint (*lay_out)(const Job* job) noexcept nogil
        void (*independent)(const Job* job, bint residual) noexcept nogil

    const Kernels* select_kernels "PB_SELECT(pb_resampling)"

cdef const Kernels* kernels = select_kernels

SCHEMES = ("systematic", "stratified", "residual", "multinomial")

cdef enum:
    SYSTEMATIC, STRATIFIED, RESIDUAL, MULTINOMIAL

cdef enum:
    FEW = 64  # so many partial results fit on the stack


@cython.no_gc
cdef class Buffers:
    def __cinit__(self):
        self.handler = pb_buffers_new()

    def __dealloc__(self):
        if self.handler is not None:
            pb_buffers_close(self.handler)

    cpdef object enter(self):
        return PyDataMem_SetHandler(self.handler)

    cpdef leave(self, object outer):
        PyDataMem_SetHandler(outer)


cdef int open_job(Job* job, Py_ssize_t count, Py_ssize_t each, double* few) except -1 nogil:
    """Size the job, with room for `each` partial results a block and for one block more."""
    job.count, job.block = count, BLOCK
    if not 0 < count < 1LL << 31:
        raise ValueError("a cloud must have between 1 and 2**31 - 1 particles")
    cdef Py_ssize_t size = ((count - 1) // BLOCK + 2) * each
    job.partials = few if size <= FEW else <double*>malloc(size * sizeof(double))
    if not job.partials:
        raise MemoryError
    return 0


cdef inline void close_job(Job* job, double* few) noexcept nogil:
    if job.partials != few:
        free(job.partials)


cdef double weigh_into(
    Py_ssize_t count, double* logs, const double* log_priors, double* weights, double* effective
) except? -1 nogil:
    cdef Job job
    cdef double[FEW] few
    cdef double log_total
    job.logs, job.log_priors, job.out = logs, log_priors, weights
    open_job(&job, count, 3, few)
    try:
        run_rows(kernels.exponentiate, &job, count, 1)
        log_total = kernels.merge_weights(&job, effective)
        if isfinite(log_total):
            run_rows(kernels.rescale, &job, count, 1)
    finally:
        close_job(&job, few)
    return log_total


cpdef (double, double) weigh(object logs, object log_priors, object weights) except *:
    cdef Py_ssize_t count = extent(logs, 0)
    cdef const double* priors = NULL
    if log_priors is not None:
        priors = readable(log_priors, count)
    cdef double effective = 0, log_total
    log_total = weigh_into(count, writable(logs, count), priors, writable(weights, count), &effective)
    return log_total, effective


cdef int moments_into(
    Py_ssize_t count, const double* weights, const double* points, Py_ssize_t d, double* mean,
    double* cov,
) except -1 nogil:
    cdef Job job
    cdef double[FEW] few
    job.weights, job.points, job.width = weights, points, d
    open_job(&job, count, 1 + d + d * d, few)
    try:
        run_rows(kernels.block_moments, &job, count, 1 + d * d // 8)
        kernels.merge_moments(&job, mean, cov)
    finally:
        close_job(&job, few)
    return 0


cpdef moments(object weights, object points, object means, object covs, Py_ssize_t row):
    cdef Py_ssize_t count = extent(weights, 0), d = extent(points, 1), rows = extent(means, 0)
    if not 0 <= row < rows:
        raise IndexError(f"there is no row {row} among {rows}")
    cdef double* mean = writable(means, rows * d) + row * d
    cdef double* cov = writable(covs, rows * d * d) + row * d * d
    moments_into(count, readable(weights, count), readable(points, count * d), d, mean, cov)


cpdef add_average(object weights, object stack, object covs, Py_ssize_t row):
    cdef Job job
    cdef Py_ssize_t rows = extent(covs, 0), size = extent(covs, 1)
    job.count, job.width = extent(weights, 0), extent(stack, 1)
    if not (0 <= row < rows and job.width <= size):
        raise IndexError(f"there is no room in row {row} of an array of shape {covs.shape}")
    job.weights = readable(weights, job.count)
    job.points = readable(stack, job.count * job.width * job.width)
    kernels.add_average(&job, writable(covs, rows * size * size) + row * size * size, size)


cdef int place(
    Py_ssize_t count, const double* weights, int scheme, double* uniforms, Py_ssize_t* index
) except -1 nogil:
    """The independent schemes overwrite count + 4 `uniforms` with their sorted points."""
    cdef Job job
    cdef double[FEW] few
    job.weights, job.index, job.out = weights, index, uniforms
    job.uniforms, job.uniform_step = uniforms, scheme != SYSTEMATIC
    open_job(&job, count, 1, few)
    try:
        run_rows(kernels.block_sums, &job, count, 1)
        if not kernels.lay_out(&job):
            raise ValueError("a kernel needs finite weights with a positive sum")
        if scheme == SYSTEMATIC or scheme == STRATIFIED:
            return run_rows(kernels.spaced, &job, count, 2)
        kernels.independent(&job, scheme == RESIDUAL)
    finally:
        close_job(&job, few)
    return 0


cdef int ancestors_into(
    Py_ssize_t count, const double* weights, int scheme, const uint64_t* key, double* work,
    Py_ssize_t* index,
) except -1 nogil:
    """`work` is room for count + 4 numbers, or for one if the scheme is systematic."""
    _random.draw_uniforms(key, 1 if scheme == SYSTEMATIC else count + 1, work)
    return place(count, weights, scheme, work, index)


cpdef object ancestors(object weights, int scheme, object rng):
    cdef cnp.npy_intp count = extent(weights, 0)
    cdef uint64_t[2] key
    cdef double one
    room = None if scheme == SYSTEMATIC else new_vector(count + 4)
    cdef double* work = &one if room is None else writable(room, -1)
    index = cnp.PyArray_SimpleNew(1, &count, cnp.NPY_INTP)
    _random.take_keys(rng, key, 1)
    ancestors_into(count, readable(weights, count), scheme, key, work, indices(index, count))
    return index


cpdef object ancestors_from(object weights, int scheme, object uniforms):
    cdef cnp.npy_intp count = extent(weights, 0)
    cdef Py_ssize_t given = 1 if scheme == SYSTEMATIC else count + 1
    room, index = new_vector(count + 4), cnp.PyArray_SimpleNew(1, &count, cnp.NPY_INTP)
    memcpy(writable(room, -1), readable(uniforms, given), given * sizeof(double))
    place(count, readable(weights, count), scheme, writable(room, -1), indices(index, count))
    return index


cdef int take_into(
    Py_ssize_t count, const Py_ssize_t* index, const double* points, Py_ssize_t rows,
    Py_ssize_t width, double* out,
) except -1 nogil:
    cdef Job job
    cdef bint stray = False
    job.points, job.source_rows, job.width = points, rows, width
    job.index, job.stray, job.out = <Py_ssize_t*>index, &stray, out
    run_rows(kernels.take, &job, count, 1 + width // 4)
    if stray:
        raise IndexError("an index is out of bounds")
    return 0


cpdef object take_rows(object array, object index):
    cdef cnp.npy_intp[3] shape = [extent(index, 0), extent(array, 1), 1]
    cdef int axes = cnp.PyArray_NDIM(<cnp.ndarray>array)
    if axes > 2:
        axes, shape[2] = 3, extent(array, 2)
    cdef Py_ssize_t rows = extent(array, 0), width = shape[1] * shape[2]
    cdef const double* points = readable(array, rows * width)
    taken = cnp.PyArray_SimpleNew(axes, shape, cnp.NPY_DOUBLE)
    take_into(shape[0], indices(index, shape[0]), points, rows, width, writable(taken, -1))
    return taken


cdef int join_into(
    Py_ssize_t count, const double* points, Py_ssize_t width, const double* extra,
    Py_ssize_t extra_width, bint shared, double* out,
) except -1 nogil:
    cdef Job job
    job.points, job.width, job.out = points, width, out
    job.extra, job.extra_width, job.extra_step = extra, extra_width, 0 if shared else extra_width
    return run_rows(kernels.join, &job, count, 1 + (width + extra_width) // 4)


cpdef object join(object points, object extra):
    cdef Py_ssize_t rows = extent(points, 0), width = extent(points, 1), k = extent(extra, -1)
    cdef bint shared = cnp.PyArray_NDIM(<cnp.ndarray>extra) == 1
    cdef const double* added = readable(extra, k * (1 if shared else rows))
    joined = new_matrix(rows, width + k)
    join_into(rows, readable(points, rows * width), width, added, k, shared, writable(joined, -1))
    return joined
