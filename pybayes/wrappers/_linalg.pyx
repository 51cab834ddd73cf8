# cython: cdivision=True
"""C twin of `_linalg.py`."""

from libc.math cimport INFINITY, fabs, log, sqrt
from libc.string cimport memset

from pybayes.wrappers._numpy cimport (
    copied, extent, new_matrix, new_vector, readable, size_of, writable,
)

cdef extern from "tolerances.h":
    const double PB_SLACK, PB_FLOOR, PB_PIVOT, PB_SUSPECT, PB_ON_SUPPORT, PB_LOG_2PI

cdef enum:
    IS_ASYMMETRIC = 1
    IS_INDEFINITE = 2

cdef enum:
    SMALL = 16  # up to this size, scratch is on the stack

ASYMMETRIC, INDEFINITE = IS_ASYMMETRIC, IS_INDEFINITE
SLACK, FLOOR, PIVOT, ON_SUPPORT, LOG_2PI = PB_SLACK, PB_FLOOR, PB_PIVOT, PB_ON_SUPPORT, PB_LOG_2PI
SUSPECT = PB_SUSPECT


cdef int fault(const double* cov, double* work, Py_ssize_t n) noexcept nogil:
    """`work` has (n + 1) n numbers."""
    cdef double* slack = work + n * n
    cdef double largest = 0, gap, weight
    cdef Py_ssize_t i, k, row
    for i in range(n):
        largest = max(largest, fabs(cov[i * n + i]))
    for i in range(n):
        slack[i] = PB_SLACK * fabs(cov[i * n + i]) + PB_FLOOR * largest + 1e-300
        for k in range(i):
            gap = fabs(cov[i * n + k] - cov[k * n + i])
            if gap != 0 and gap > sqrt(slack[i]) * sqrt(slack[k]):
                return IS_ASYMMETRIC
    # Symmetric elimination, which needs no square root, of the matrix with its slack added.
    for i in range(n):
        for k in range(i + 1):
            work[i * n + k] = cov[i * n + k]
        work[i * n + i] += slack[i]
    for i in range(n):
        if not work[i * n + i] > 0:
            return IS_INDEFINITE
        for row in range(i + 1, n):
            slack[row] = work[row * n + i]  # column i, contiguous
            if slack[row] != 0:
                weight = slack[row] / work[i * n + i]
                for k in range(i + 1, row + 1):
                    work[row * n + k] -= weight * slack[k]
    return 0


cpdef (Py_ssize_t, int) covariance_fault(object covs) except *:
    cdef Py_ssize_t position, n = extent(covs, -1), size = size_of(covs)
    if size == 0:
        return 0, 0
    cdef const double* data = readable(covs, size)
    cdef double[(SMALL + 1) * SMALL] stack
    cdef double* work = stack
    if n > SMALL:
        scratch = new_matrix(n + 1, n)
        work = writable(scratch, -1)
    cdef int found
    for position in range(size // (n * n)):
        found = fault(data + position * n * n, work, n)
        if found:
            return position, found
    return 0, 0


cdef double regression_terms(
    const double* cov, double* root, Py_ssize_t i, Py_ssize_t n
) noexcept nogil:
    """The variance of the terms of coordinate i's regression on those before it."""
    cdef double* mix = root + i * n  # the zeros before the diagonal serve as scratch
    cdef double terms = 0
    cdef Py_ssize_t above, k
    for above in range(i - 1, -1, -1):
        if root[above * n + above] > 0:
            mix[above] = root[above * n + i]
            for k in range(above + 1, i):
                mix[above] -= root[above * n + k] * mix[k]
            mix[above] /= root[above * n + above]
            terms += mix[above] * mix[above] * cov[above * n + above]
    memset(mix, 0, i * sizeof(double))
    return terms


cdef void factor(const double* cov, double* root, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, k, above
    cdef double weight, scale, floor
    for i in range(n):
        for k in range(n):
            root[i * n + k] = cov[i * n + k] if k >= i else 0
        for above in range(i):
            weight = root[above * n + i]
            if weight != 0:
                for k in range(i, n):
                    root[i * n + k] -= weight * root[above * n + k]
        floor = PB_PIVOT * n * fabs(cov[i * n + i])
        if floor < root[i * n + i] < PB_SUSPECT * cov[i * n + i]:
            floor += PB_PIVOT * regression_terms(cov, root, i, n)
        if root[i * n + i] > floor:
            scale = sqrt(root[i * n + i])
            for k in range(i, n):
                root[i * n + k] /= scale
        else:
            memset(root + i * n, 0, n * sizeof(double))


cpdef object cholesky(object covs):
    cdef Py_ssize_t position, n = extent(covs, -1), size = size_of(covs)
    cdef const double* data = readable(covs, size)
    roots = copied(covs)
    cdef double* out = writable(roots, size)
    for position in range(size // (n * n) if n else 0):
        factor(data + position * n * n, out + position * n * n, n)
    return roots


cdef double log_density(
    const double* x, const double* mean, const double* root, double* whitened, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef double residual, spread, scale, total = 0
    for i in range(n):
        residual = x[i] - mean[i]
        spread = 0
        for k in range(i):
            residual -= root[k * n + i] * whitened[k]
            spread += fabs(root[k * n + i])
        scale = root[i * n + i]
        whitened[i] = 0
        if scale > 0:
            whitened[i] = residual / scale
            total -= 0.5 * (PB_LOG_2PI + whitened[i] * whitened[i]) + log(scale)
            if total == -INFINITY:  # going on could give NaN
                break
        elif fabs(residual) > PB_ON_SUPPORT * (fabs(x[i]) + fabs(mean[i]) + spread):
            return -INFINITY
    return total


cpdef double gauss_log_density(object x, object mean, object root) except? -1:
    cdef Py_ssize_t n = extent(x, 0)
    scratch = new_vector(n)
    return log_density(
        readable(x, n), readable(mean, n), readable(root, n * n), writable(scratch, n), n
    )


cpdef double squared_distance(object v, object root) except? -1:
    cdef Py_ssize_t i, k, n = extent(v, 0)
    scratch = copied(v)
    cdef double* whitened = writable(scratch, n)
    cdef const double* S = readable(root, n * n)
    cdef double total = 0
    for i in range(n):
        for k in range(i):
            whitened[i] -= S[k * n + i] * whitened[k]
        whitened[i] = whitened[i] / S[i * n + i] if S[i * n + i] > 0 else 0
        total += whitened[i] * whitened[i]
    return total
