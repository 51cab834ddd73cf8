cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._linalg as _linalg
cimport pybayes.wrappers._numpy as _numpy
from pybayes.wrappers._numpy cimport Tracked


cdef class TrackedArray(Tracked):
    cdef readonly str name
    cdef tuple _shape

    cpdef assign(self, value)
    cpdef checked(self)
    cpdef check(self, value)
    cdef _accept(self, value, tuple shape)


cdef class TrackedCovariance(TrackedArray):
    cdef object _factored, _root

    cpdef check(self, value)
    cpdef restore(self, value)
    cpdef root(self)


cdef class Saveable:
    cdef dict __dict__
    cdef object __weakref__
