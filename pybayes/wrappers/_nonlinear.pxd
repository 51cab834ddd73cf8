from libc.math cimport M_PI

cpdef object wrapped(object x, object angles)
cpdef object wrapped_sum(object x, double sign, object y, object angles)
cpdef bint all_missing(object y) except -1
cpdef tuple mixing_weights(object probs, object transition)
cpdef tuple reweigh(object probs, list logs)
cpdef tuple merge(object weights, list means, list covs, object angles)

# For the other C twins.
cdef struct Angles:
    const Py_ssize_t* at
    Py_ssize_t count

cdef Angles angles_among(object angles, Py_ssize_t size) except *
cdef double within_a_turn(double angle) noexcept nogil
cdef void add_long(double* out, double weight, const double* x, int size) noexcept nogil
cdef void mixing_weights_into(
    double* totals, double* weights, const double* probs, const double* transition, Py_ssize_t count
) noexcept nogil
cdef double reweigh_in_place(double* logs, const double* probs, Py_ssize_t count) noexcept nogil
cdef void merge_into(
    double* mean, double* cov, const double* weights, const double* means, const double* covs,
    Py_ssize_t count, Py_ssize_t n, Angles angles, double* offset,
) noexcept nogil


cdef inline void wrap(double* x, Angles angles) noexcept nogil:
    cdef Py_ssize_t i
    cdef double angle
    for i in range(angles.count):
        angle = x[angles.at[i]]
        if not -M_PI <= angle < M_PI:
            x[angles.at[i]] = within_a_turn(angle)


cdef inline void add_scaled(
    double* out, double weight, const double* x, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t i
    if size >= 24:  # long enough for BLAS's vectors to repay the call
        add_long(out, weight, x, <int>size)
        return
    for i in range(size):
        out[i] += weight * x[i]


cdef inline void add_outer(
    double* lower, double weight, const double* x, Py_ssize_t size
) noexcept nogil:
    """Add weight x x' to the lower triangle."""
    cdef Py_ssize_t i
    for i in range(size):
        if x[i] != 0:
            add_scaled(lower + i * size, weight * x[i], x, i + 1)


cdef inline void mirror(double* M, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t a, b
    for a in range(size):
        for b in range(a):
            M[b * size + a] = M[a * size + b]
