# cython: cdivision=True
"""C twin of `_resampling.py`; the loops are in `kernels/resampling.c`."""

# This comes first, as it picks the version of NumPy's API.
cdef extern from "buffers.h":
    object pb_buffers_new()
    void pb_buffers_close(object handler)
    object PyDataMem_SetHandler(object handler)

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport isfinite
from libc.stdlib cimport free, malloc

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


cdef int open_job(Job* job, object weights, Py_ssize_t each, double* few) except -1:
    """Size the job, with room for `each` partial results a block and for one block more."""
    job.count, job.block = extent(weights, 0), BLOCK
    job.weights = readable(weights, job.count)
    if not 0 < job.count < 1LL << 31:
        raise ValueError(f"a cloud must have between 1 and 2**31 - 1 particles, got {job.count}")
    cdef Py_ssize_t size = ((job.count - 1) // BLOCK + 2) * each
    job.partials = few if size <= FEW else <double*>malloc(size * sizeof(double))
    if not job.partials:
        raise MemoryError
    return 0


cdef inline void close_job(Job* job, double* few) noexcept:
    if job.partials != few:
        free(job.partials)


cpdef (double, double) weigh(object logs, object log_priors, object weights) except *:
    cdef Job job
    cdef double[FEW] few
    cdef double log_total, effective = 0
    job.out = writable(weights, extent(logs, 0))
    job.logs = writable(logs, extent(logs, 0))
    job.log_priors = NULL
    if log_priors is not None:
        job.log_priors = readable(log_priors, extent(logs, 0))
    open_job(&job, logs, 3, few)
    try:
        run_rows(kernels.exponentiate, &job, job.count, 1)
        log_total = kernels.merge_weights(&job, &effective)
        if isfinite(log_total):
            run_rows(kernels.rescale, &job, job.count, 1)
    finally:
        close_job(&job, few)
    return log_total, effective


cpdef moments(object weights, object points, object means, object covs, Py_ssize_t row):
    cdef Job job
    cdef double[FEW] few
    cdef Py_ssize_t d = extent(points, 1), rows = extent(means, 0)
    if not 0 <= row < rows:
        raise IndexError(f"there is no row {row} among {rows}")
    cdef double* mean = writable(means, rows * d) + row * d
    cdef double* cov = writable(covs, rows * d * d) + row * d * d
    job.points, job.width = readable(points, extent(weights, 0) * d), d
    open_job(&job, weights, 1 + d + d * d, few)
    try:
        run_rows(kernels.block_moments, &job, job.count, 1 + d * d // 8)
        kernels.merge_moments(&job, mean, cov)
    finally:
        close_job(&job, few)
    PyErr_CheckSignals()  # a filter's loop over a series comes here at every step


cpdef add_average(object weights, object stack, object covs, Py_ssize_t row):
    cdef Job job
    cdef Py_ssize_t rows = extent(covs, 0), size = extent(covs, 1)
    job.count, job.width = extent(weights, 0), extent(stack, 1)
    if not (0 <= row < rows and job.width <= size):
        raise IndexError(f"there is no room in row {row} of an array of shape {covs.shape}")
    job.weights = readable(weights, job.count)
    job.points = readable(stack, job.count * job.width * job.width)
    kernels.add_average(&job, writable(covs, rows * size * size) + row * size * size, size)


cpdef object ancestors(object weights, int scheme, object rng):
    cdef Py_ssize_t count = 1 if scheme == SYSTEMATIC else extent(weights, 0) + 1
    return ancestors_from(weights, scheme, _random.uniforms(rng, count, 1))


cpdef object ancestors_from(object weights, int scheme, object uniforms):
    cdef Job job
    cdef double[FEW] few
    cdef cnp.npy_intp count = extent(weights, 0)
    job.uniform_step = scheme != SYSTEMATIC
    job.uniforms = readable(uniforms, count + 1 if job.uniform_step else 1)
    index = cnp.PyArray_SimpleNew(1, &count, cnp.NPY_INTP)
    job.index = indices(index, count)
    open_job(&job, weights, 1, few)
    try:
        run_rows(kernels.block_sums, &job, count, 1)
        if not kernels.lay_out(&job):
            raise ValueError("a kernel needs finite weights with a positive sum")
        if scheme == SYSTEMATIC or scheme == STRATIFIED:
            run_rows(kernels.spaced, &job, count, 2)
        else:
            points = new_vector(count + 4)
            job.out = writable(points, -1)
            with nogil:
                kernels.independent(&job, scheme == RESIDUAL)
    finally:
        close_job(&job, few)
    return index


cpdef object take_rows(object array, object index):
    cdef Job job
    cdef bint stray = False
    cdef cnp.npy_intp[3] shape = [extent(index, 0), extent(array, 1), 1]
    cdef int axes = cnp.PyArray_NDIM(<cnp.ndarray>array)
    if axes > 2:
        axes, shape[2] = 3, extent(array, 2)
    job.source_rows, job.width = extent(array, 0), shape[1] * shape[2]
    job.points = readable(array, job.source_rows * job.width)
    job.index, job.stray = indices(index, shape[0]), &stray
    taken = cnp.PyArray_SimpleNew(axes, shape, cnp.NPY_DOUBLE)
    job.out = writable(taken, -1)
    run_rows(kernels.take, &job, shape[0], 1 + job.width // 4)
    if stray:
        raise IndexError(f"an index is out of bounds for {job.source_rows} rows")
    return taken


cpdef object join(object points, object extra):
    cdef Job job
    cdef Py_ssize_t rows = extent(points, 0)
    job.width, job.extra_width = extent(points, 1), extent(extra, -1)
    cdef bint shared = cnp.PyArray_NDIM(<cnp.ndarray>extra) == 1
    job.extra_step = 0 if shared else job.extra_width
    job.points = readable(points, rows * job.width)
    job.extra = readable(extra, job.extra_width * (1 if shared else rows))
    joined = new_matrix(rows, job.width + job.extra_width)
    job.out = writable(joined, -1)
    run_rows(kernels.join, &job, rows, 1 + (job.width + job.extra_width) // 4)
    return joined
