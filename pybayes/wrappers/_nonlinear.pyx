# cython: cdivision=True
"""C twin of `_nonlinear.py`."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, M_PI, cbrt, exp, fabs, floor, log, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport daxpy

from pybayes.wrappers._numpy cimport (
    extent, indices, is_vector, new_matrix, new_vector, readable, writable,
)

cdef double ROUNDING = 4 * DBL_EPSILON, LONGEST = 1e-2, SHORTEST = 1e-10


cdef struct Angles:
    const Py_ssize_t* at
    Py_ssize_t count


cdef Angles angles_among(object angles, Py_ssize_t size) except *:
    cdef Angles found
    cdef Py_ssize_t i
    found.count = extent(angles, 0)
    found.at = indices(angles, found.count)
    for i in range(found.count):
        if not 0 <= found.at[i] < size:
            raise ValueError(f"there is no angle {found.at[i]} among {size} coordinates")
    return found


cdef inline void wrap(double* x, Angles angles) noexcept:
    cdef Py_ssize_t i
    cdef double angle
    for i in range(angles.count):
        angle = x[angles.at[i]]
        if not -M_PI <= angle < M_PI:
            x[angles.at[i]] = angle - 2 * M_PI * floor((angle + M_PI) / (2 * M_PI))


cdef inline void add_scaled(double* out, double weight, const double* x, Py_ssize_t size) noexcept:
    cdef Py_ssize_t i
    cdef int count = <int>size, one = 1
    if size >= 24:  # long enough for BLAS's vectors to repay the call
        daxpy(&count, &weight, <double*>x, &one, out, &one)
        return
    for i in range(size):
        out[i] += weight * x[i]


cdef inline double* cleared(object array, Py_ssize_t size) except NULL:
    return <double*>memset(writable(array, size), 0, size * sizeof(double))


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


cpdef object difference_steps(object mean, object cov):
    cdef Py_ssize_t a, n = extent(mean, 0)
    cdef const double* m = readable(mean, n)
    cdef const double* P = readable(cov, n * n)
    cdef double size, limit, step, coarsest = 1, largest = 0
    result = new_matrix(n, n)
    cdef double* out = cleared(result, n * n)
    for a in range(n):
        largest = max(largest, fabs(m[a]))
        if P[a * n + a] > 0:
            out[a * n + a] = sqrt(P[a * n + a])
            coarsest = max(coarsest, fabs(m[a]) / out[a * n + a])
    cdef double share = min(cbrt(DBL_EPSILON * coarsest), LONGEST)
    for a in range(n):
        if out[a * n + a] > 0:
            size = fabs(m[a])
            limit = max(share * max(size, 1), SHORTEST * largest)
            step = max(min(share * out[a * n + a], limit), SHORTEST * size)
            out[a * n + a] = (size + step) - size
    return result


cpdef double narrowed_spread(object root, double spread, object angles) except? -1:
    cdef Py_ssize_t a, i, n = extent(root, 0)
    cdef const double* S = readable(root, n * n)
    cdef Angles turns = angles_among(angles, n)
    cdef double reach = 0
    for i in range(turns.count):
        for a in range(n):
            reach = max(reach, fabs(S[a * n + turns.at[i]]))
    return spread if spread * reach <= M_PI / 2 else M_PI / 2 / reach


cpdef object points(object mean, object root, double spread):
    cdef Py_ssize_t a, b, n = extent(mean, 0)
    cdef const double* m = readable(mean, n)
    cdef const double* S = readable(root, n * n)
    result = new_matrix(2 * n + 1, n)
    cdef double* out = writable(result, -1)
    memcpy(out, m, n * sizeof(double))
    for a in range(n):
        for b in range(n):
            out[(1 + a) * n + b] = m[b] + spread * S[a * n + b]
            out[(1 + n + a) * n + b] = m[b] - spread * S[a * n + b]
    return result


cdef object differences(object values, double sign, double spread, object angles):
    """`_differences` over `spread` in the first n rows, and n + 1 rows to spare."""
    cdef Py_ssize_t a, i, n = extent(values, 0) // 2, j = extent(values, 1)
    cdef const double* Y = readable(values, (2 * n + 1) * j)
    cdef Angles turns = angles_among(angles, j)
    result = new_matrix(2 * n + 1, j)
    cdef double* out = writable(result, -1)
    cdef double* largest = out + 2 * n * j
    cdef double half
    for i in range(j):
        largest[i] = fabs(Y[i])
    for a in range(2 * n):
        for i in range(j):
            out[a * j + i] = Y[(1 + a) * j + i] - Y[i]
            largest[i] = max(largest[i], fabs(Y[(1 + a) * j + i]))
        wrap(out + a * j, turns)
    for a in range(n):
        for i in range(j):
            half = 0.5 * (out[a * j + i] + sign * out[(n + a) * j + i])
            out[a * j + i] = 0 if fabs(half) <= ROUNDING * largest[i] else half / spread
    return result


cpdef object slope(object values, object root, double spread, object angles):
    cdef Py_ssize_t a, b, i, n = extent(values, 0) // 2, j = extent(values, 1)
    cdef const double* S = readable(root, n * n)
    rises, result = differences(values, -1, spread, angles), new_matrix(j, n)
    cdef double* X = writable(rises, -1)
    cdef double* out = writable(result, -1)
    for a in reversed(range(n)):
        for b in range(a + 1, n):
            if S[a * n + b] != 0:
                add_scaled(X + a * j, -S[a * n + b], X + b * j, j)
        for i in range(j):
            X[a * j + i] = X[a * j + i] / S[a * n + a] if S[a * n + a] != 0 else 0
            out[i * n + a] = X[a * j + i]
    return result


cdef inline void add_outer(double* lower, double weight, const double* x, Py_ssize_t size) noexcept:
    """Add weight x x' to the lower triangle."""
    cdef Py_ssize_t i
    for i in range(size):
        if x[i] != 0:
            add_scaled(lower + i * size, weight * x[i], x, i + 1)


cdef inline void mirror(double* M, Py_ssize_t size) noexcept:
    cdef Py_ssize_t a, b
    for a in range(size):
        for b in range(a):
            M[b * size + a] = M[a * size + b]


cpdef tuple unscented_moments(
    object values, double spread, double weight, object noise, object angles
):
    cdef Py_ssize_t a, n = extent(values, 0) // 2, j = extent(values, 1)
    bends, mean, cov = differences(values, 1, spread, angles), new_vector(j), new_matrix(j, j)
    cdef const double* q = readable(bends, -1)
    cdef double* shift = cleared(mean, j)
    cdef double* scatter = cleared(cov, j * j)
    for a in range(n):
        add_scaled(shift, 1 / spread, q + a * j, j)
        add_outer(scatter, 1, q + a * j, j)
    add_outer(scatter, weight, shift, j)
    mirror(scatter, j)
    add_scaled(scatter, 1, readable(noise, j * j), j * j)
    add_scaled(shift, 1, readable(values, -1), j)
    wrap(shift, angles_among(angles, j))
    return mean, cov


cpdef tuple mixing_weights(object probs, object transition):
    cdef Py_ssize_t k, source, count = extent(probs, 0)
    cdef const double* p = readable(probs, count)
    cdef const double* M = readable(transition, count * count)
    totals, weights = new_vector(count), new_matrix(count, count)
    cdef double* c = cleared(totals, count)
    cdef double* W = writable(weights, -1)
    for k in range(count):
        for source in range(count):
            W[k * count + source] = M[source * count + k] * p[source]
            c[k] += W[k * count + source]
        for source in range(count):
            W[k * count + source] = W[k * count + source] / c[k] if c[k] != 0 else source == k
    return totals, weights


cpdef tuple reweigh(object probs, list logs):
    cdef Py_ssize_t k, count = len(logs)
    result = new_vector(count)
    cdef double* out = writable(result, -1)
    cdef double largest = -INFINITY, total = 0
    for k in range(count):
        out[k] = logs[k]
    cdef const double* p = readable(probs, count)
    for k in range(count):
        out[k] += log(p[k])
        largest = max(largest, out[k])
    if largest == -INFINITY:
        return probs.copy(), -INFINITY
    for k in range(count):
        out[k] = exp(out[k] - largest)
        total += out[k]
    for k in range(count):
        out[k] /= total
    return result, largest + log(total)


cpdef tuple merge(object weights, list means, list covs, object angles):
    cdef Py_ssize_t k, heaviest = 0, count = len(means), n = extent(means[0], 0)
    cdef const double* w = readable(weights, count)
    cdef Angles turns = angles_among(angles, n)
    offsets, mean, cov = new_matrix(count, n), new_vector(n), new_matrix(n, n)
    cdef double* x = writable(offsets, -1)
    cdef double* shift = cleared(mean, n)
    cdef double* P = cleared(cov, n * n)
    for k in range(count):
        heaviest = k if w[k] > w[heaviest] else heaviest
    cdef const double* centre = readable(means[heaviest], n)
    for k in range(count):
        memcpy(x + k * n, readable(means[k], n), n * sizeof(double))
        add_scaled(x + k * n, -1, centre, n)
        wrap(x + k * n, turns)
        add_scaled(shift, w[k], x + k * n, n)
    for k in range(count):
        add_scaled(x + k * n, -1, shift, n)
        add_outer(P, w[k], x + k * n, n)
    mirror(P, n)
    for k in range(count):
        add_scaled(P, w[k], readable(covs[k], n * n), n * n)
    add_scaled(shift, 1, centre, n)
    wrap(shift, turns)
    return mean, cov
