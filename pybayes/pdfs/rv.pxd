cimport cython

from pybayes._core.state cimport Saveable


cdef class RVComp(Saveable):
    cdef public Py_ssize_t dimension
    cdef public object name


cdef class RV(Saveable):
    cdef public list components
    cdef public Py_ssize_t dimension
    cdef public object name

    cpdef bint contains(self, component) except -1
    cpdef bint contains_all(self, test_components) except -1
    cpdef bint contains_any(self, test_components) except -1
    cpdef bint contained_in(self, test_components) except -1
    cpdef indexed_in(self, super_rv)


@cython.locals(rv=RV, part=RVComp)
cpdef RV anonymous(Py_ssize_t dimension)
