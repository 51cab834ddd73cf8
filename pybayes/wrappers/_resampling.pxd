from libc.stdint cimport uint64_t

cpdef (double, double) weigh(object logs, object log_priors, object weights) except *
cpdef moments(object weights, object points, object means, object covs, Py_ssize_t row)
cpdef add_average(object weights, object stack, object covs, Py_ssize_t row)
cpdef object ancestors(object weights, int scheme, object rng)
cpdef object ancestors_from(object weights, int scheme, object uniforms)
cpdef object take_rows(object array, object index)
cpdef object join(object points, object extra)

# For the other C twins: the same on memory, for a cloud of `count` particles.
cdef double weigh_into(
    Py_ssize_t count, double* logs, const double* log_priors, double* weights, double* effective
) except? -1 nogil
cdef int moments_into(
    Py_ssize_t count, const double* weights, const double* points, Py_ssize_t d, double* mean,
    double* cov,
) except -1 nogil
cdef int ancestors_into(
    Py_ssize_t count, const double* weights, int scheme, const uint64_t* key, double* work,
    Py_ssize_t* index,
) except -1 nogil
cdef int take_into(
    Py_ssize_t count, const Py_ssize_t* index, const double* points, Py_ssize_t rows,
    Py_ssize_t width, double* out,
) except -1 nogil
cdef int join_into(
    Py_ssize_t count, const double* points, Py_ssize_t width, const double* extra,
    Py_ssize_t extra_width, bint shared, double* out,
) except -1 nogil


cdef class Buffers:
    cdef object handler

    cpdef object enter(self)
    cpdef leave(self, object outer)
