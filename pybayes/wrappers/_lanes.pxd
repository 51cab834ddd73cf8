cdef double* entries(object array) except NULL
cdef object zeros(Py_ssize_t rows, Py_ssize_t columns)


cdef class LaneFilter:
    cdef readonly Py_ssize_t n
    cdef Py_ssize_t slots
    cdef void* model
    cdef list held

    cpdef likelihoods(self, object values, Py_ssize_t members, object ys, Py_ssize_t first, object totals)
    cdef int execute(self, void* job) except -1
