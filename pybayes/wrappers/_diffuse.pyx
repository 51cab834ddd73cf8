# cython: cdivision=True
"""C twin of `_diffuse.py`. For a dozen states, NumPy's calls cost more than their arithmetic."""

from libc.math cimport INFINITY, NAN, copysign, fabs, log, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport daxpy, ddot

from pybayes.wrappers._kalman cimport _Workspace, describe_system
from pybayes.wrappers._numpy cimport extent, indices, new_matrix, new_vector, readable, writable

import numpy as np

cdef extern from "kalman.h":
    ctypedef struct pb_part:
        const double* values
        const Py_ssize_t* index
        Py_ssize_t step_stride

    ctypedef struct pb_job:
        Py_ssize_t groups, series, steps
        pb_part A, b, Q, C, d, R
        const double* ys
        const double* prior_mean
        const double* prior_cov
        double* mean
        double* cov
        double* log_likelihood
        double* log_norm
        double* innovations

cdef enum:
    BLOCK = 256  # rows reflected at once, which then stay in the cache

# Free columns decay. Below this they say nothing, and their products would be slow subnormals.
cdef double NOTHING = 1e-145
cdef double NEGLIGIBLE = 1e-9  # as in statespace/diffuse.py


cdef struct Table:
    const double* values
    Py_ssize_t count, size, group_stride


cdef int describe(Table* out, part, Py_ssize_t groups, Py_ssize_t size) except -1:
    values = part.values
    cdef Py_ssize_t owners = extent(values, 0)
    out.count, out.size = extent(values, 1), size
    if owners not in (1, groups):
        raise ValueError(f"a part of shape {values.shape} does not fit the series")
    out.values = readable(values, owners * out.count * size)
    out.group_stride = out.count * size if owners > 1 else 0
    return 0


cdef void largest_squares(const Table* table, Py_ssize_t group, double* out) noexcept:
    """Each entry's largest square over the steps."""
    cdef const double* values = table.values + group * table.group_stride
    cdef Py_ssize_t t, i
    for i in range(table.size):
        out[i] = 0
    for t in range(table.count):
        for i in range(table.size):
            out[i] = max(out[i], values[t * table.size + i] * values[t * table.size + i])


cdef (double, double) span(const Table* table, Py_ssize_t group, Py_ssize_t entry) noexcept:
    """One entry's least and greatest value over the steps."""
    cdef const double* values = table.values + group * table.group_stride + entry
    cdef double low = INFINITY, high = -INFINITY
    cdef Py_ssize_t t
    for t in range(table.count):
        low, high = min(low, values[t * table.size]), max(high, values[t * table.size])
    return low, high


cdef void show_in_output(
    const double* direct, const double* acts, const double* calm, const double* wild, double noise,
    Py_ssize_t n, double* effect, double* precisions,
) noexcept:
    """Raise `precisions` to each state's squared effect on one output, over that output's noise."""
    cdef double strongest = 0, fallback = 0, indirect
    cdef bint spreads
    cdef Py_ssize_t i, l
    for i in range(n):
        strongest = max(strongest, direct[i])
    for i in range(n):
        indirect, spreads = 0, False
        for l in range(n):
            indirect += direct[l] * acts[l * n + i]
            spreads |= l != i and acts[l * n + i] != 0
        effect[i] = max(direct[i], indirect)
        noise += effect[i] * calm[i]
        if spreads:
            effect[i] = max(effect[i], strongest)
        fallback += effect[i] * wild[i]
    if not noise > 0:
        noise = fallback if fallback > 0 else 1
    for i in range(n):
        precisions[i] = max(precisions[i], effect[i] / noise)


cpdef open_states(system, states, columns, cov):
    cdef Py_ssize_t groups = extent(columns, 0), count = extent(columns, 1), n = extent(columns, 2)
    cdef double* means = writable(columns, groups * count * n)
    open_groups(system, states, means, writable(cov, groups * n * n), groups, count, n)


cdef int open_groups(
    system, states, double* means, double* P, Py_ssize_t groups, Py_ssize_t count, Py_ssize_t n
) except -1:
    cdef Py_ssize_t j = extent(system.C.values, 2), k = len(states), group, i, state
    cdef Table A, Q, C, R
    describe(&A, system.A, groups, n * n)
    describe(&Q, system.Q, groups, n * n)
    describe(&C, system.C, groups, j * n)
    describe(&R, system.R, groups, j * j)
    states = states.copy()
    cdef const Py_ssize_t* chosen = indices(states, k)
    for i in range(k):
        if k > count or not 0 <= chosen[i] < n:
            raise ValueError(f"states {states} do not fit {count} columns of {n}")

    room = new_matrix(n + j + 4, n)
    cdef double* acts = writable(room, -1)
    cdef double* direct = acts + n * n
    cdef double* calm = direct + j * n
    cdef double* wild = calm + n
    cdef double* effect = wild + n
    cdef double* precisions = effect + n
    cdef double noise
    for group in range(groups):
        largest_squares(&A, group, acts)
        largest_squares(&C, group, direct)
        for i in range(n):
            calm[i], wild[i] = span(&Q, group, i * n + i)
            precisions[i] = 0
        for i in range(j):
            noise = span(&R, group, i * j + i)[0]
            show_in_output(direct + i * n, acts, calm, wild, noise, n, effect, precisions)
        for i in range(k):
            state = chosen[i]
            means[((group + 1) * count - k + i) * n + state] = 1
            if precisions[state] > 0:
                P[(group * n + state) * n + state] += 1 / precisions[state]
    return 0


cdef inline void reflect(
    double* normal, double head, double weight, double* top, double* column, int rows
) noexcept nogil:
    """Apply I + weight v v' to (top, column), where v = (head, normal)."""
    cdef int one = 1
    cdef double amount = weight * (head * top[0] + ddot(&rows, normal, &one, column, &one))
    top[0] += amount * head
    daxpy(&rows, &amount, normal, &one, column, &one)


cdef void absorb_block(
    double* block, int rows, Py_ssize_t k, Py_ssize_t series, double* root, double* targets,
    double* squares,
) noexcept nogil:
    """Householder's reflections; `block` has the series' columns and then the free ones."""
    cdef int one = 1
    cdef double* free = block + series * rows
    cdef double* normal
    cdef double below, pivot, head, weight
    cdef Py_ssize_t i, l
    for i in range(k):
        normal = free + i * rows
        below = ddot(&rows, normal, &one, normal, &one)
        if below < NOTHING * NOTHING:
            continue
        pivot = -copysign(sqrt(root[i * k + i] * root[i * k + i] + below), root[i * k + i])
        head = root[i * k + i] - pivot
        root[i * k + i], weight = pivot, 1 / (pivot * head)
        for l in range(i + 1, k):
            reflect(normal, head, weight, root + i * k + l, free + l * rows, rows)
        for l in range(series):
            reflect(normal, head, weight, targets + i * series + l, block + l * rows, rows)
    for l in range(series):
        squares[l] += ddot(&rows, block + l * rows, &one, block + l * rows, &one)


cpdef absorb(innovations, root, targets, squares):
    cdef Py_ssize_t groups = extent(targets, 0), k = extent(targets, 1), series = extent(targets, 2)
    cdef Py_ssize_t length = extent(innovations, 2) * extent(innovations, 3), count = series + k
    innovations = np.ascontiguousarray(innovations)
    cdef const double* source = readable(innovations, groups * count * length)
    cdef double* R = writable(root, groups * k * k)
    cdef double* z = writable(targets, groups * k * series)
    cdef double* rest = writable(squares, groups * series)
    room = new_matrix(count, min(length, BLOCK) + 1)
    cdef double* block = writable(room, -1)
    cdef double value
    cdef Py_ssize_t group, piece, first, rows, column, row
    with nogil:
        for group in range(groups):
            for piece in range((length + BLOCK - 1) // BLOCK):
                first = piece * BLOCK
                rows = min(length - first, BLOCK)
                for column in range(count):
                    for row in range(rows):
                        value = source[(group * count + column) * length + first + row]
                        block[column * rows + row] = 0 if fabs(value) < NOTHING else value
                absorb_block(
                    block, rows, k, series, R + group * k * k, z + group * k * series,
                    rest + group * series,
                )


cdef bint measure(
    const double* root, const double* floor, Py_ssize_t k, double least, double balance,
    double* lengths,
) noexcept:
    """Fill `lengths`, and tell whether they and the pivots allow an inverse."""
    cdef double total, shortest = INFINITY, longest = 0
    cdef Py_ssize_t i, l
    for i in range(k):
        total = 0
        for l in range(i + 1):
            total += root[l * k + i] * root[l * k + i]
        lengths[i] = max(sqrt(total), floor[i] if floor else 0)
        if not fabs(root[i * k + i]) > least * lengths[i]:
            return False
        shortest, longest = min(shortest, lengths[i]), max(longest, lengths[i])
    return shortest > balance * longest


cdef bint invert(
    const double* root, const double* lengths, Py_ssize_t k, double least, double* spread
) noexcept:
    """Fill the lower triangle of `spread` with the transposed inverse, unless that is too large."""
    cdef double total
    cdef Py_ssize_t i, l, m
    for i in range(k):
        for l in range(i, -1, -1):
            total = l == i
            for m in range(l + 1, i + 1):
                total -= root[l * k + m] * spread[i * k + m]
            spread[i * k + l] = total / root[l * k + l]
            if not fabs(spread[i * k + l]) * lengths[l] * least < 1:
                return False
    return True


cdef double substitute(
    const double* root, const double* spread, const double* targets, Py_ssize_t k,
    Py_ssize_t series, double* c,
) noexcept:
    """Fill the coefficients `c`, which are zero, and return log |det root|."""
    cdef double log_det = 0
    cdef Py_ssize_t i, l, s
    for i in range(k):
        log_det += log(fabs(root[i * k + i]))
        for s in range(series):
            for l in range(i + 1):
                c[s * k + l] -= targets[i * series + s] * spread[i * k + l]
    return log_det


cpdef solve(root, targets, floor, double least, double balance):
    cdef Py_ssize_t groups = extent(targets, 0), k = extent(targets, 1), series = extent(targets, 2)
    cdef const double* R = readable(root, groups * k * k)
    cdef const double* z = readable(targets, groups * k * series)
    cdef const double* floors = NULL
    if floor is not None:
        floors = readable(floor, groups * k)
    results = np.zeros((groups, series, k)), np.zeros((groups, k, k)), np.zeros(groups)
    cdef double* c = writable(results[0], -1)
    cdef double* spread = writable(results[1], -1)
    cdef double* log_det = writable(results[2], -1)
    room = new_vector(k)
    cdef double* lengths = writable(room, -1)
    cdef Py_ssize_t group
    for group in range(groups):
        if not measure(R, floors + group * k if floors else NULL, k, least, balance, lengths):
            return None
        if not invert(R, lengths, k, least, spread):
            return None
        log_det[group] = substitute(R, spread, z, k, series, c)
        R, z, c, spread = R + k * k, z + k * series, c + series * k, spread + k * k
    return results


cdef void collapse(
    const double* c, const double* spread, Py_ssize_t k, Py_ssize_t n, double* mean, double* cov
) noexcept:
    """Put an estimate into `mean` and `cov`. The free columns follow the mean, and are spent."""
    cdef double* free = mean + n
    cdef double* row
    cdef Py_ssize_t i, l, a, b
    for i in range(k):
        for a in range(n):
            if cov[a * n + a] == 0 and fabs(free[i * n + a]) < NEGLIGIBLE:
                free[i * n + a] = 0
            mean[a] += c[i] * free[i * n + a]
    for i in range(k - 1, -1, -1):
        row = free + i * n
        for a in range(n):
            row[a] *= spread[i * k + i]
        for l in range(i):
            for a in range(n):
                row[a] += spread[i * k + l] * free[l * n + a]
        for a in range(n):
            for b in range(n):
                cov[a * n + b] += row[a] * row[b]


cdef double settle(
    pb_job* job, system, states, Py_ssize_t n, Py_ssize_t j, double least, double balance
) except? -1:
    """Take a job's steps from a diffuse start, and put the estimate into its mean and cov.

    Returns their log-likelihood, or NaN unless they determine the start well.
    """
    cdef Py_ssize_t k = len(states), rows = job.steps * j, i
    cdef Py_ssize_t size = (k + 1) * (n + rows) + 2 * k * k + 3 * k
    cdef _Workspace workspace = _Workspace(n, j, k + 1)
    room = new_vector(size)
    cdef double* columns = writable(room, size)
    cdef double* innovations = columns + (k + 1) * n
    cdef double* root = innovations + (k + 1) * rows
    cdef double* spread = root + k * k
    cdef double* targets = spread + k * k
    cdef double* c = targets + k
    cdef double* lengths = c + k
    cdef double squares = 0
    memset(columns, 0, size * sizeof(double))
    memcpy(columns, job.mean, n * sizeof(double))
    open_groups(system, states, columns, job.cov, 1, k + 1, n)

    cdef pb_job first = job[0]
    first.prior_mean, first.mean, first.innovations = columns, columns, innovations
    with nogil:
        workspace.sweep(&first)
    for i in range((k + 1) * rows):
        innovations[i] = 0 if fabs(innovations[i]) < NOTHING else innovations[i]
    absorb_block(innovations, rows, k, 1, root, targets, &squares)
    if not measure(root, NULL, k, least, balance, lengths):
        return NAN
    if not invert(root, lengths, k, least, spread):
        return NAN
    cdef double log_det = substitute(root, spread, targets, k, 1, c)
    collapse(c, spread, k, n, columns, job.cov)
    memcpy(job.mean, columns, n * sizeof(double))
    if job.log_likelihood[0] == -INFINITY:
        return -INFINITY
    return job.log_norm[0] - log_det - 0.5 * squares


cdef inline void skip(pb_part* part, Py_ssize_t steps) noexcept:
    if part.index:
        part.index += steps
    elif part.values:
        part.values += steps * part.step_stride


cpdef filter_series(system, ys, mean, cov, states, Py_ssize_t head, double least, double balance):
    cdef Py_ssize_t steps = extent(ys, -2), j = extent(ys, -1), n = extent(mean, -1), i
    cdef double total = 0, rest = 0, log_norm
    cdef pb_job job
    cdef pb_part** parts = [&job.A, &job.b, &job.Q, &job.C, &job.d, &job.R]
    memset(&job, 0, sizeof(job))
    job.groups, job.series, job.steps = 1, 1, steps
    held = describe_system(&job, system, n, j, False)
    end_mean, end_cov = new_vector(n), new_matrix(n, n)
    job.ys = readable(ys, steps * j)
    job.mean, job.cov = writable(end_mean, n), writable(end_cov, n * n)
    job.prior_mean, job.prior_cov = job.mean, job.cov  # the kernel reads them before it writes
    job.log_likelihood, job.log_norm = &rest, &log_norm
    memcpy(job.mean, readable(mean, n), n * sizeof(double))
    memcpy(job.cov, readable(cov, n * n), n * n * sizeof(double))

    if len(states):
        job.steps = head = max(min(head, steps), 0)
        total = settle(&job, system, states, n, j, least, balance)
        if total != total:
            return None
        job.steps, job.ys = steps - head, job.ys + head * j
        for i in range(6):
            skip(parts[i], head)
    cdef _Workspace workspace = _Workspace(n, j, 1)
    with nogil:
        workspace.sweep(&job)
    return total + rest, end_mean, end_cov
