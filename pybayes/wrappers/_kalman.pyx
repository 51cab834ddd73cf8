"""C twin of `_kalman.py`: checks the arrays and describes the job to `kernels/kalman.c`."""

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.object cimport PyObject
from libc.math cimport INFINITY, NAN
from libc.stdlib cimport calloc, free
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm

from pybayes.wrappers._numpy cimport (
    Tracked, extent, indices, new_matrix, new_vector, readable, writable,
)

import numpy as np

from pybayes._core.threads import check_abandoned

cnp.import_array()

cdef extern from "arrays.h":
    bint pb_is_dense(PyObject* value)
    Py_ssize_t pb_count(PyObject* array)
    double* pb_data(PyObject* array)
    bint pb_plainly_same(PyObject* array, PyObject* snapshot, Py_ssize_t count)
    bint pb_refill(PyObject* array, const double* values, Py_ssize_t count)
    bint pb_all_finite(const double* values, Py_ssize_t count)

cdef extern from "kalman.h" nogil:
    ctypedef struct pb_part:
        const double* values
        const Py_ssize_t* index
        Py_ssize_t group_stride, step_stride

    ctypedef enum pb_order:
        PB_PREDICT_FIRST, PB_PREDICT_LAST, PB_PREDICT_NEVER

    ctypedef struct pb_job:
        Py_ssize_t groups, series, steps, ys_group_stride, reported
        pb_order order
        pb_part A, b, Q, C, d, R
        const double* ys
        const double* prior_mean
        const double* prior_cov
        double* mean
        double* cov
        double* log_likelihood
        double* log_norm
        double* log_likelihoods
        double* means
        double* covs
        double* predicted_means
        double* predicted_covs
        double* observation_means
        double* observation_covs
        double* innovations
        double* history
        int (*interrupted)() except -1

    ctypedef struct pb_workspace
    ctypedef struct pb_dgemm

    ctypedef struct pb_multipliers:
        pb_dgemm* dgemm
        bint avx512

    ctypedef struct pb_kalman_kernels:
        size_t workspace_bytes(Py_ssize_t n, Py_ssize_t j, Py_ssize_t columns, pb_multipliers)
        pb_workspace* workspace(void*, Py_ssize_t, Py_ssize_t, Py_ssize_t, pb_multipliers)
        void forget(pb_workspace*, const double*) noexcept nogil
        int sweep(pb_workspace*, const pb_job*) except 1 nogil
        int step_bank(pb_workspace*, const pb_job*) except 1 nogil
        int smooth_filtered(pb_workspace*, const pb_job*) except 1 nogil

    const pb_kalman_kernels* selected "PB_SELECT(pb_kalman)"
    bint pb_use_avx512()

cdef const pb_kalman_kernels* kernels = selected
cdef pb_multipliers multipliers = pb_multipliers(<pb_dgemm*>dgemm, pb_use_avx512())

cdef enum:
    IS_DONE, IS_IMPOSSIBLE, IS_OVERFLOW

DONE, IMPOSSIBLE, OVERFLOW = IS_DONE, IS_IMPOSSIBLE, IS_OVERFLOW


cdef class _Workspace:
    def __cinit__(self, Py_ssize_t n, Py_ssize_t j, Py_ssize_t columns):
        if not (0 < n < 1 << 24 and 0 < j < 1 << 24 and 0 <= columns < 1 << 32):
            raise ValueError(f"cannot filter {columns} series of {n} states and {j} outputs")
        self.memory = calloc(kernels.workspace_bytes(n, j, columns, multipliers), 1)
        if self.memory == NULL:
            raise MemoryError(f"no memory to filter {n} states and {j} outputs")
        self.layout = kernels.workspace(self.memory, n, j, columns, multipliers)

    def __dealloc__(self):
        free(self.memory)

    cdef void forget(self, const double* matrix) noexcept nogil:
        """Read `matrix` afresh when it is next used: its memory has been reused."""
        kernels.forget(<pb_workspace*>self.layout, matrix)

    cdef int sweep(self, const void* job) except 1 nogil:
        return kernels.sweep(<pb_workspace*>self.layout, <const pb_job*>job)


cdef int interrupted() except -1 with gil:
    PyErr_CheckSignals()
    check_abandoned()
    return 0


cdef double* optional(array, Py_ssize_t size) except? NULL:
    return NULL if array is None else writable(array, size)


cdef int describe(pb_part* out, part, const pb_job* job, Py_ssize_t size, list held) except -1:
    """Point `out` at a `Part` whose values have `size` numbers; `held` keeps its memory alive."""
    values, index = part
    cdef Py_ssize_t t, groups = extent(values, 0), count = extent(values, 1)
    out.values = readable(values, groups * count * size)
    if groups not in (1, job.groups) or (index is None and count not in (1, job.steps)):
        raise ValueError(f"a part of shape {values.shape} does not fit the series")
    out.group_stride = count * size if groups > 1 else 0
    out.step_stride = size if count > 1 else 0
    if index is not None:
        index = index.copy()  # no other thread can edit it once it is checked
        out.index = indices(index, job.steps)
        for t in range(job.steps):
            if not 0 <= out.index[t] < count:
                raise ValueError(f"step {t} asks for value {out.index[t]} of {count}")
    held += values, index
    return 0


cdef list describe_transition(pb_job* job, system, Py_ssize_t n, bint predict_first):
    cdef list held = []
    job.order = PB_PREDICT_FIRST if predict_first else PB_PREDICT_LAST
    job.interrupted = interrupted
    describe(&job.A, system.A, job, n * n, held)
    describe(&job.Q, system.Q, job, n * n, held)
    if system.b is not None:
        describe(&job.b, system.b, job, n, held)
    return held


cdef list describe_system(void* room, system, Py_ssize_t n, Py_ssize_t j, bint predict_first):
    """Give the pb_job at `room`, whose groups and steps are set, the parts of a `System`."""
    cdef pb_job* job = <pb_job*>room
    held = describe_transition(job, system, n, predict_first)
    describe(&job.C, system.C, job, j * n, held)
    describe(&job.R, system.R, job, j * j, held)
    if system.d is not None:
        describe(&job.d, system.d, job, j, held)
    return held


cdef list describe_sweep(void* room, system, ys, mean, cov, out, bint predict_first, bint smooth):
    """Fill the pb_job at `room`, but for its history. The result keeps its memory alive."""
    cdef pb_job* job = <pb_job*>room
    memset(job, 0, sizeof(pb_job))
    cdef Py_ssize_t groups = extent(ys, 0), series = extent(ys, 1), steps = extent(ys, 2)
    cdef Py_ssize_t j = extent(ys, 3), columns = extent(mean, 1), n = extent(mean, 2)
    cdef Py_ssize_t rows = groups * columns
    if not 0 < series <= columns:
        raise ValueError(f"a group needs 1 to {columns} series, got {series}")
    job.groups, job.series, job.steps = groups, series, steps

    held = describe_system(job, system, n, j, predict_first)
    job.ys_group_stride = series * steps * j
    job.ys = readable(ys, groups * job.ys_group_stride)
    job.prior_mean = readable(mean, rows * n)
    job.prior_cov = readable(cov, groups * n * n)

    job.mean = writable(out.mean, rows * n)
    job.cov = writable(out.cov, groups * n * n)
    job.log_likelihood = writable(out.log_likelihood, groups * series)
    job.log_norm = writable(out.log_norm, groups)
    job.log_likelihoods = optional(out.log_likelihoods, groups * series * steps)
    job.means = optional(out.means, rows * steps * n)
    job.covs = optional(out.covs, groups * steps * n * n)
    job.predicted_means = optional(out.predicted_means, rows * steps * n)
    job.predicted_covs = optional(out.predicted_covs, groups * steps * n * n)
    job.innovations = optional(out.innovations, rows * steps * j)
    if out.observation_covs is not None:
        job.reported = extent(out.observation_covs, 1)
    elif out.observation_means is not None:
        job.reported = extent(out.observation_means, 2)
    job.observation_means = optional(out.observation_means, rows * job.reported * j)
    job.observation_covs = optional(out.observation_covs, groups * job.reported * j * j)
    if smooth and (job.means == NULL or job.covs == NULL):
        raise ValueError("smoothing needs room for means and covs")
    return held


def sweep(system, ys, mean, cov, out, bint predict_first, bint smooth):
    cdef pb_job job
    cdef Py_ssize_t j = extent(ys, 3), columns = extent(mean, 1), n = extent(mean, 2)
    cdef _Workspace workspace = _Workspace(n, j, columns)
    held = describe_sweep(&job, system, ys, mean, cov, out, predict_first, smooth)
    if smooth:
        history = new_matrix(job.steps, j * (n + 1 + columns))
        job.history = writable(history, -1)
    with nogil:
        kernels.sweep(<pb_workspace*>workspace.layout, &job)


def smooth_filtered(system, means, covs, bint predict_first):
    cdef pb_job job
    memset(&job, 0, sizeof(job))
    job.groups, job.series, job.steps = extent(means, 0), extent(means, 1), extent(means, 2)
    cdef Py_ssize_t n = extent(means, 3)
    cdef _Workspace workspace = _Workspace(n, 1, job.series)
    held = describe_transition(&job, system, n, predict_first)
    job.means = writable(means, job.groups * job.series * job.steps * n)
    job.covs = writable(covs, job.groups * job.steps * n * n)
    with nogil:
        kernels.smooth_filtered(<pb_workspace*>workspace.layout, &job)


cdef int describe_stack(pb_part* out, matrix, Py_ssize_t count, Py_ssize_t size) except -1:
    """Point `out` at one matrix of `size` numbers, or at a stack of `count`."""
    out.group_stride = size if matrix.ndim == 3 else 0
    out.values = readable(matrix, count * size if matrix.ndim == 3 else size)
    return 0


cdef int apply_control(double* out, matrices, Py_ssize_t rows, u) except -1:
    """out = matrices @ u, for `rows` rows in all."""
    cdef Py_ssize_t row, column, k = extent(u, 0)
    cdef const double* control = readable(u, k)
    cdef const double* entries = readable(matrices, rows * k)
    for row in range(rows):
        out[row] = 0
        for column in range(k):
            out[row] += entries[row * k + column] * control[column]
    return 0


cdef object describe_control(pb_part* out, matrix, Py_ssize_t count, Py_ssize_t size, u):
    """Point `out` at the offsets matrix @ u, which are returned to be kept alive."""
    if matrix is None:
        return None
    cdef Py_ssize_t rows = count * size if matrix.ndim == 3 else size
    offsets = new_vector(rows)
    apply_control(writable(offsets, rows), matrix, rows, u)
    out.values, out.group_stride = readable(offsets, rows), size if matrix.ndim == 3 else 0
    return offsets


cpdef tuple step_bank(A, B, C, D, Q, R, y, u, means, covs):
    cdef pb_job job
    memset(&job, 0, sizeof(job))
    cdef Py_ssize_t count = extent(means, 0), n = extent(means, 1), j = extent(y, 0)
    cdef _Workspace workspace = _Workspace(n, j, 1)
    job.groups, job.series, job.steps, job.order = count, 1, 1, PB_PREDICT_FIRST
    job.interrupted = interrupted
    describe_stack(&job.A, A, count, n * n)
    describe_stack(&job.Q, Q, count, n * n)
    describe_stack(&job.C, C, count, j * n)
    describe_stack(&job.R, R, count, j * j)
    held = describe_control(&job.b, B, count, n, u), describe_control(&job.d, D, count, j, u)
    job.ys = readable(y, j)
    job.prior_mean = readable(means, count * n)
    job.prior_cov = readable(covs, count * n * n)

    results = new_matrix(count, n), np.empty((count, n, n)), new_vector(count)
    log_norms = new_vector(count)
    job.mean, job.cov = writable(results[0], -1), writable(results[1], -1)
    job.log_likelihood, job.log_norm = writable(results[2], -1), writable(log_norms, -1)
    with nogil:
        kernels.step_bank(<pb_workspace*>workspace.layout, &job)
    return results


@cython.nonecheck(False)
cdef inline const double* snapshot_of(Tracked tracked, Py_ssize_t size) except NULL:
    """`readable`, quicker because a snapshot was checked when it was taken."""
    if tracked.size == size:
        return pb_data(<PyObject*>tracked.snapshot)
    return readable(tracked.snapshot, size)


@cython.nonecheck(False)
cdef inline bint intact(Tracked tracked) noexcept:
    """The usual case of `not tracked.edited()`, inlined."""
    return tracked.lent is None or tracked.size and pb_plainly_same(
        <PyObject*>tracked.lent, <PyObject*>tracked.snapshot, tracked.size
    )


@cython.nonecheck(False)
cdef inline int overwrite(Tracked tracked, const double* values, Py_ssize_t size) except -1:
    """`Tracked.overwrite_from`, with its usual case inlined."""
    if tracked.lent is None and tracked.size == size:
        if pb_refill(<PyObject*>tracked.snapshot, values, size):
            return 0
    return tracked.overwrite_from(values, size)


cdef class Stepper:
    """Holds a job of one step, ready but for the state and the observation. It keeps the GIL."""

    def __cinit__(self, Py_ssize_t n, Py_ssize_t j):
        self.n, self.j, self.nis_limit = n, j, INFINITY
        self.workspace = _Workspace(n, j, 1)
        self.nothing = new_vector(j)
        self.nothing.fill(NAN)
        self.results = new_vector(2 * n + n * n + 2 * j + j * j + 2)
        self.job = calloc(1, sizeof(pb_job))
        if self.job == NULL:
            raise MemoryError()
        cdef pb_job* job = <pb_job*>self.job
        job.groups = job.series = job.steps = job.reported = 1
        # In this order: all the moments, the two scores, and the offsets b and d.
        job.mean = writable(self.results, -1)
        job.cov = job.mean + n
        job.observation_means = job.cov + n * n
        job.observation_covs = job.observation_means + j
        job.log_likelihood = job.observation_covs + j * j
        job.log_norm = job.log_likelihood + 1

    def __dealloc__(self):
        free(self.job)

    cpdef int set_model(self, A, B, C, D, Q, R) except -1:
        cdef pb_job* job = <pb_job*>self.job
        if A is not self.A:
            self.replace(&job.A, A, self.n * self.n)
            self.A = A
        if Q is not self.Q:
            self.replace(&job.Q, Q, self.n * self.n)
            self.Q = Q
        if C is not self.C:
            self.replace(&job.C, C, self.j * self.n)
            self.C = C
        if R is not self.R:
            self.replace(&job.R, R, self.j * self.j)
            self.R = R
        self.B, self.D = B, D
        return 0

    cdef int replace(self, void* part, new, Py_ssize_t size) except -1:
        cdef const double* values = readable(new, size)
        kernels.forget(<pb_workspace*>self.workspace.layout, (<pb_part*>part).values)
        (<pb_part*>part).values = values
        return 0

    cpdef bint load_unedited(
        self, Tracked A, Tracked C, Tracked Q, Tracked R, Tracked mean, Tracked cov
    ) except -1:
        if not (intact(A) and intact(C) and intact(Q) and intact(R)):
            return False
        if not (A.snapshot is self.A and C.snapshot is self.C and Q.snapshot is self.Q
                and R.snapshot is self.R):
            self.set_model(A.snapshot, None, C.snapshot, None, Q.snapshot, R.snapshot)
        return (mean.lent is None or intact(mean)) and (cov.lent is None or intact(cov))

    cpdef int step(
        self, bint predict, y, u, Tracked mean, Tracked cov, Tracked y_mean, Tracked y_cov,
        Tracked observed,
    ) except -1:
        cdef pb_job* job = <pb_job*>self.job
        cdef Py_ssize_t n = self.n, j = self.j
        cdef double* offsets = job.log_norm + 1
        cdef bint fits
        if self.R is None:
            raise ValueError("set_model must come before step")
        job.b.values = job.d.values = NULL
        if self.B is not None:
            apply_control(offsets, self.B, n, u)
            job.b.values = offsets
        if self.D is not None:
            apply_control(offsets + n, self.D, j, u)
            job.d.values = offsets + n
        job.order = PB_PREDICT_FIRST if predict else PB_PREDICT_NEVER
        y = self.nothing if y is None else y
        fits = pb_is_dense(<PyObject*>y) and pb_count(<PyObject*>y) == j  # `readable`, inlined
        job.ys = <const double*>pb_data(<PyObject*>y) if fits else readable(y, j)
        job.prior_mean = snapshot_of(mean, n)
        job.prior_cov = snapshot_of(cov, n * n)
        self.run_job()

        if not pb_all_finite(job.mean, job.log_likelihood - job.mean):
            # The zeros that pad the workspace may have turned into NaN.
            self.workspace = _Workspace(n, j, 1)
            return IS_OVERFLOW
        cdef double nis = 2 * (job.log_norm[0] - job.log_likelihood[0])
        if job.log_likelihood[0] == -INFINITY or nis > self.nis_limit:
            return IS_IMPOSSIBLE
        overwrite(mean, job.mean, n)
        overwrite(cov, job.cov, n * n)
        overwrite(y_mean, job.observation_means, j)
        overwrite(y_cov, job.observation_covs, j * j)
        overwrite(observed, job.ys, j)
        self.latest = job.log_likelihood[0]
        return IS_DONE

    cdef int run_job(self) except -1:
        return kernels.sweep(<pb_workspace*>self.workspace.layout, <pb_job*>self.job)

    cpdef double log_likelihood(self) except? -1:
        return self.latest
