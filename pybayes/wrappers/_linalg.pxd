cpdef (Py_ssize_t, int) covariance_fault(object covs) except *
cpdef object cholesky(object covs)
cpdef double gauss_log_density(object x, object mean, object root) except? -1
cpdef double squared_distance(object v, object root) except? -1

# For the other C twins: the same on row-major memory.
cdef int fault(const double* cov, double* work, Py_ssize_t n) noexcept nogil
cdef void factor(const double* cov, double* root, Py_ssize_t n) noexcept nogil
cdef double log_density(
    const double* x, const double* mean, const double* root, double* whitened, Py_ssize_t n
) noexcept nogil
