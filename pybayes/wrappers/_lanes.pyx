"""C twin of `_lanes.py`, over `kernels/lanes.c`."""

from cpython.exc cimport PyErr_CheckSignals
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from pybayes.wrappers._numpy cimport extent, indices, new_matrix, readable, writable

import numpy as np

from pybayes._core.threads import check_abandoned
from pybayes._core.types import LaneResult

cdef extern from "lanes.h" nogil:
    enum: PB_A, PB_Q, PB_C, PB_R, PB_OFFSET, PB_COV, PB_DIFFUSE, PB_MATRICES
    enum: PB_LOG_DET, PB_COUNT, PB_PIVOT_SHARE, PB_SQUARES
    enum: PB_LANES_INTERRUPTED, PB_LANES_NO_MEMORY

    ctypedef struct pb_term:
        Py_ssize_t row, column, slot, period
        double weight
        const void* rows
        const void* columns
        const double* weights

    ctypedef struct pb_lane_model:
        Py_ssize_t n, directions
        const pb_term* terms
        Py_ssize_t bounds[8]

    ctypedef struct pb_lane_job:
        Py_ssize_t members, slots, series, steps, first, keep
        const double* values
        const double* ys
        double* totals
        double* means
        double* covs
        bint resume
        double* predictions
        double* variances
        int (*interrupted)() except -1 nogil

    ctypedef struct pb_lanes_kernels:
        int run(const pb_lane_model*, const pb_lane_job*) noexcept nogil

    const pb_lanes_kernels* selected "PB_SELECT(pb_lanes)"

cdef const pb_lanes_kernels* kernels = selected
cdef object ndarray = np.ndarray


cdef double* entries(object array) except NULL:
    return writable(array, -1)


cdef object zeros(Py_ssize_t rows, Py_ssize_t columns):
    array = new_matrix(rows, columns)
    memset(writable(array, -1), 0, rows * columns * sizeof(double))
    return array


cdef int interrupted() except -1 with gil:
    PyErr_CheckSignals()
    check_abandoned()
    return 0


cdef object over_steps(pb_term* term, object given, object dtype, list held):
    """A private copy of one of a term's arrays, so that it stays as it was checked."""
    array = np.array(given, dtype)
    if not len(array) or term.period not in (0, len(array)):
        raise ValueError("the arrays of a term must have one length, which is not zero")
    term.period = len(array)
    held.append(array)
    return array


cdef const void* read_index(
    pb_term* term, object given, Py_ssize_t* single, Py_ssize_t limit, list held
) except? NULL:
    cdef Py_ssize_t* each = single
    cdef Py_ssize_t i
    if type(given) is ndarray:
        array = over_steps(term, given, np.intp, held)
        each = indices(array, term.period)
    else:
        single[0] = given
    for i in range(1 if each == single else term.period):
        if not 0 <= each[i] < limit:
            raise ValueError(f"a term's index must lie from 0 to {limit - 1}, got {each[i]}")
    return NULL if each == single else each


cdef int describe(pb_lane_job* job, values, Py_ssize_t members, ys, Py_ssize_t first, totals) except -1:
    memset(job, 0, sizeof(pb_lane_job))
    job.members, job.slots, job.first = members, extent(values, 1), first
    job.series, job.steps = extent(ys, 0), extent(ys, 1)
    job.values = readable(values, extent(values, 0) * job.slots)
    job.ys = readable(ys, job.series * job.steps)
    job.totals = writable(totals, extent(totals, 0) * (PB_SQUARES + job.series))
    job.interrupted = interrupted
    if first < 0 or not job.series or members > min(extent(values, 0), extent(totals, 0)):
        raise ValueError("the lane filter needs a series, a step from 0 on, and a row a member")
    return 0


cdef class LaneFilter:
    def __init__(self, Py_ssize_t n, A, Q, C, R, offset=(), cov=(), diffuse=()):
        cdef list matrices = [sorted(A), Q, C, R, offset, cov, diffuse]
        cdef Py_ssize_t matrix, rows, columns, count = 0, done = 0
        if self.model or not 0 <= n < 1 << 20:
            raise ValueError("a lane filter is made once, with under a million states")
        for terms in matrices:
            count += len(terms)
        self.model = calloc(1, sizeof(pb_lane_model) + count * sizeof(pb_term))
        if not self.model:
            raise MemoryError
        cdef pb_lane_model* model = <pb_lane_model*>self.model
        cdef pb_term* term = <pb_term*>(model + 1)
        model.n, model.terms = n, term
        held = []
        for matrix in range(PB_MATRICES):
            rows = 1 if matrix in (PB_C, PB_R, PB_OFFSET) else n
            columns = 1 if matrix in (PB_R, PB_OFFSET) else n
            for row, column, slot, weight in matrices[matrix][: count - done]:
                term.rows = read_index(term, row, &term.row, rows, held)
                term.columns = read_index(term, column, &term.column, columns, held)
                if type(weight) is ndarray:
                    weight = over_steps(term, weight, float, held)
                    term.weights = readable(weight, term.period)
                else:
                    term.weight = weight
                term.slot = slot
                if term.slot < -1 or (term.period and matrix in (PB_A, PB_COV, PB_DIFFUSE)):
                    raise ValueError("slots start at -1, and only Q, C, R and offset may vary")
                self.slots = max(self.slots, term.slot + 1)
                if matrix == PB_DIFFUSE:
                    model.directions = max(model.directions, term.row + 1)
                term, done = term + 1, done + 1
            model.bounds[matrix + 1] = done
        self.n, self.held = n, held

    def __dealloc__(self):
        free(self.model)

    cdef int execute(self, void* job) except -1:
        cdef int status
        if self.held is None or (<pb_lane_job*>job).slots < self.slots:
            raise ValueError(f"the lane filter needs its terms, and {self.slots} values a member")
        with nogil:
            status = kernels.run(<pb_lane_model*>self.model, <pb_lane_job*>job)
        if status == PB_LANES_NO_MEMORY:
            raise MemoryError
        return -1 if status == PB_LANES_INTERRUPTED else 0

    cpdef likelihoods(self, values, Py_ssize_t members, ys, Py_ssize_t first, totals):
        cdef pb_lane_job job
        describe(&job, values, members, ys, first, totals)
        self.execute(&job)

    def run(self, values, ys, Py_ssize_t first=0, start=None, Py_ssize_t keep=0):
        cdef pb_lane_job job
        values, ys = np.ascontiguousarray(values, float), np.ascontiguousarray(ys, float)
        cdef Py_ssize_t members = extent(values, 0), series = extent(ys, 0), n = self.n
        totals = new_matrix(members, PB_SQUARES + series)
        describe(&job, values, members, ys, first, totals)
        if not 0 <= keep <= job.steps:
            raise ValueError(f"keep must lie from 0 to {job.steps}, got {keep}")
        means, covs = np.empty((members, series, n)), np.empty((members, n, n))
        if start is not None:
            means[:], covs[:] = start
        predictions, variances = np.empty((members, series, keep)), new_matrix(members, keep)
        job.means, job.covs, job.resume = writable(means, -1), writable(covs, -1), start is not None
        job.predictions, job.variances = writable(predictions, -1), writable(variances, -1)
        job.keep = keep
        self.execute(&job)
        log_det, count, share = totals.T[:PB_SQUARES]
        squares = totals[:, PB_SQUARES:]
        return LaneResult(log_det, count, share, squares, means, covs, predictions, variances)
