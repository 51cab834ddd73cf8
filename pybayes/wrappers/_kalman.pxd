from pybayes.wrappers._numpy cimport Tracked

cpdef tuple step_bank(A, B, C, D, Q, R, y, u, means, covs)
cdef list describe_system(void* room, system, Py_ssize_t n, Py_ssize_t j, bint predict_first)
cdef list describe_sweep(void* room, system, ys, mean, cov, out, bint predict_first, bint smooth)


cdef class _Workspace:
    cdef void* memory
    cdef void* layout

    cdef void forget(self, const double* matrix) noexcept nogil
    cdef int sweep(self, const void* job) except 1 nogil


cdef class Stepper:
    cdef readonly Py_ssize_t n, j
    cdef _Workspace workspace
    cdef void* job
    cdef object A, B, C, D, Q, R, results, nothing
    cdef double latest
    cdef public double nis_limit

    cpdef int set_model(self, A, B, C, D, Q, R) except -1
    cdef int replace(self, void* part, new, Py_ssize_t size) except -1
    cpdef bint load_unedited(
        self, Tracked A, Tracked C, Tracked Q, Tracked R, Tracked mean, Tracked cov
    ) except -1
    cpdef int step(
        self, bint predict, y, u, Tracked mean, Tracked cov, Tracked y_mean, Tracked y_cov,
        Tracked observed,
    ) except -1
    cdef int run_job(self) except -1
    cpdef double log_likelihood(self) except? -1
