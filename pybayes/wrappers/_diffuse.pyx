# cython: cdivision=True
"""C twin of `_diffuse.py`. For a dozen states, NumPy's calls cost more than their arithmetic."""

from libc.math cimport INFINITY, copysign, fabs, log, sqrt
from scipy.linalg.cython_blas cimport daxpy, ddot

from pybayes.wrappers._numpy cimport extent, indices, new_matrix, new_vector, readable, writable

import numpy as np

cdef enum:
    BLOCK = 256  # rows reflected at once, which then stay in the cache

# Free columns decay. Below this they say nothing, and their products would be slow subnormals.
cdef double NOTHING = 1e-145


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
            raise ValueError(f"states {states} do not fit columns of shape {columns.shape}")
    cdef double* means = writable(columns, groups * count * n)
    cdef double* P = writable(cov, groups * n * n)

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
    cdef Py_ssize_t group, i, l, s
    for group in range(groups):
        if not measure(R, floors + group * k if floors else NULL, k, least, balance, lengths):
            return None
        if not invert(R, lengths, k, least, spread):
            return None
        for i in range(k):
            log_det[group] += log(fabs(R[i * k + i]))
            for s in range(series):
                for l in range(i + 1):
                    c[s * k + l] -= z[i * series + s] * spread[i * k + l]
        R, z, c, spread = R + k * k, z + k * series, c + series * k, spread + k * k
    return results
