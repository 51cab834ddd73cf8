# cython: cdivision=True
"""C twin of `_nonlinear.py`."""

from libc.math cimport INFINITY, M_PI, exp, floor, log
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport daxpy

from pybayes.wrappers._numpy cimport (
    extent, indices, is_vector, new_matrix, new_vector, readable, writable,
)


cdef Angles angles_among(object angles, Py_ssize_t size) except *:
    cdef Angles found
    cdef Py_ssize_t i
    found.count = extent(angles, 0)
    found.at = indices(angles, found.count)
    for i in range(found.count):
        if not 0 <= found.at[i] < size:
            raise ValueError(f"there is no angle {found.at[i]} among {size} coordinates")
    return found


cdef double within_a_turn(double angle) noexcept nogil:
    return angle - 2 * M_PI * floor((angle + M_PI) / (2 * M_PI))


cdef void add_long(double* out, double weight, const double* x, int size) noexcept nogil:
    cdef int one = 1
    daxpy(&size, &weight, <double*>x, &one, out, &one)


cpdef object wrapped(object x, object angles):
    return wrapped_sum(x, 0, x, angles)


cpdef object wrapped_sum(object x, double sign, object y, object angles):
    cdef Py_ssize_t row, i, size = extent(x, -1)
    cdef bint many = not is_vector(x, size)
    cdef Py_ssize_t rows = extent(x, 0) if many else 1
    cdef const double* first = readable(x, rows * size)
    cdef const double* second = readable(y, rows * size)
    cdef Angles turns = angles_among(angles, size)
    result = new_matrix(rows, size) if many else new_vector(size)
    cdef double* out = writable(result, -1)
    for i in range(rows * size):
        out[i] = first[i] + sign * second[i]
    for row in range(rows):
        wrap(out + row * size, turns)
    return result


cpdef bint all_missing(object y) except -1:
    cdef Py_ssize_t i, size = extent(y, 0)
    cdef const double* values = readable(y, size)
    for i in range(size):
        if values[i] == values[i]:
            return False
    return True


cdef void mixing_weights_into(
    double* totals, double* weights, const double* probs, const double* transition, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t k, source
    cdef double* row
    for k in range(count):
        row, totals[k] = weights + k * count, 0
        for source in range(count):
            row[source] = transition[source * count + k] * probs[source]
            totals[k] += row[source]
        for source in range(count):
            row[source] = row[source] / totals[k] if totals[k] != 0 else source == k


cpdef tuple mixing_weights(object probs, object transition):
    cdef Py_ssize_t count = extent(probs, 0)
    totals, weights = new_vector(count), new_matrix(count, count)
    mixing_weights_into(
        writable(totals, -1), writable(weights, -1), readable(probs, count),
        readable(transition, count * count), count,
    )
    return totals, weights


cdef double reweigh_in_place(double* logs, const double* probs, Py_ssize_t count) noexcept nogil:
    """Turn `logs` into the new probabilities, unless it returns -inf."""
    cdef Py_ssize_t k
    cdef double largest = -INFINITY, total = 0
    for k in range(count):
        logs[k] += log(probs[k])
        largest = max(largest, logs[k])
    if largest == -INFINITY:
        return largest
    for k in range(count):
        logs[k] = exp(logs[k] - largest)
        total += logs[k]
    for k in range(count):
        logs[k] /= total
    return largest + log(total)


cpdef tuple reweigh(object probs, list logs):
    cdef Py_ssize_t k, count = len(logs)
    result = new_vector(count)
    cdef double* out = writable(result, -1)
    for k in range(count):
        out[k] = logs[k]
    cdef double score = reweigh_in_place(out, readable(probs, count), count)
    return probs.copy() if score == -INFINITY else result, score


cdef void merge_into(
    double* mean, double* cov, const double* weights, const double* means, const double* covs,
    Py_ssize_t count, Py_ssize_t n, Angles angles, double* offset,
) noexcept nogil:
    """`means` and `covs` are stacks, and `offset` is room for n numbers."""
    cdef Py_ssize_t k, i, sweep, heaviest = 0
    for k in range(count):
        heaviest = k if weights[k] > weights[heaviest] else heaviest
    cdef const double* centre = means + heaviest * n
    memset(mean, 0, n * sizeof(double))
    memset(cov, 0, n * n * sizeof(double))
    for sweep in range(2):
        for k in range(count):
            for i in range(n):
                offset[i] = means[k * n + i] - centre[i]
            wrap(offset, angles)
            if sweep == 0:
                add_scaled(mean, weights[k], offset, n)
            else:
                add_scaled(offset, -1, mean, n)
                add_outer(cov, weights[k], offset, n)
    mirror(cov, n)
    for k in range(count):
        add_scaled(cov, weights[k], covs + k * n * n, n * n)
    add_scaled(mean, 1, centre, n)
    wrap(mean, angles)


cpdef tuple merge(object weights, list means, list covs, object angles):
    cdef Py_ssize_t k, count = len(means), n = extent(means[0], 0)
    scratch, mean, cov = new_vector(n + count * n * (n + 1)), new_vector(n), new_matrix(n, n)
    cdef double* offset = writable(scratch, -1)
    cdef double* x = offset + n
    cdef double* P = x + count * n
    for k in range(count):
        memcpy(x + k * n, readable(means[k], n), n * sizeof(double))
        memcpy(P + k * n * n, readable(covs[k], n * n), n * n * sizeof(double))
    merge_into(
        writable(mean, -1), writable(cov, -1), readable(weights, count), x, P, count, n,
        angles_among(angles, n), offset,
    )
    return mean, cov
