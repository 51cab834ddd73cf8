cpdef bint is_floats(object value) noexcept
cpdef bint is_vector(object value, Py_ssize_t size) noexcept
cpdef bint has_shape(object array, tuple shape) except -1
cpdef object contiguous(object array)
cpdef object copied(object array)
cpdef object new_vector(Py_ssize_t size)
cpdef object shaped(object value, Py_ssize_t rows, tuple shape)
cpdef subtract(object array, double number)
cpdef bint all_finite(object array) except -1
cpdef bint any_infinite(object array) except -1
cpdef bint same(object first, object second) except -1
cpdef dict own_attributes(object instance)
cpdef object class_attribute(object cls, str name)
cpdef check_signals()

# For the other C twins: checked access to an array's memory, and new arrays.
cdef Py_ssize_t extent(object array, int axis) except -1
cdef Py_ssize_t size_of(object array) except -1
cdef const double* readable(object array, Py_ssize_t size) except NULL
cdef double* writable(object array, Py_ssize_t size) except NULL
cdef Py_ssize_t* indices(object array, Py_ssize_t size) except NULL
cdef object new_matrix(Py_ssize_t rows, Py_ssize_t columns)


cdef class Tracked:
    cdef readonly object lent, snapshot
    cdef object spare
    cdef Py_ssize_t size

    cpdef track(self, object array, object snapshot)
    cpdef bint edited(self) except -1
    cpdef object plain_copy(self, object value)
    cpdef overwrite(self, object value)
    cdef int overwrite_from(self, const double* value, Py_ssize_t size) except -1
