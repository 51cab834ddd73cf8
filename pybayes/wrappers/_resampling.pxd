cpdef (double, double) weigh(object logs, object log_priors, object weights) except *
cpdef moments(object weights, object points, object means, object covs, Py_ssize_t row)
cpdef add_average(object weights, object stack, object covs, Py_ssize_t row)
cpdef object ancestors(object weights, int scheme, object rng)
cpdef object ancestors_from(object weights, int scheme, object uniforms)
cpdef object take_rows(object array, object index)
cpdef object join(object points, object extra)


cdef class Buffers:
    cdef object handler

    cpdef object enter(self)
    cpdef leave(self, object outer)
