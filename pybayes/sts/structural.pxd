cimport pybayes.statespace.arguments as arguments
cimport pybayes.statespace.systems as systems
from pybayes.statespace.arguments cimport Steps
from pybayes.statespace.model cimport LinearGaussianStateSpaceModel

cpdef first_state(Py_ssize_t size)
cdef tuple _batch_in_use(LinearGaussianStateSpaceModel inner, prior)


cdef class StructuralModel(LinearGaussianStateSpaceModel):
    cdef _read(self)
    cdef dict _batch_shapes(self, system)
    cpdef bint _varies(self) except -1
    cdef _default_start(self)


cdef class AdditiveStateSpaceModel(LinearGaussianStateSpaceModel):
    cdef _read(self)
    cdef _matrices(self, Steps steps)
    cpdef bint _varies(self) except -1
    cdef _default_start(self)
    cpdef bint _has_gaussian_prior(self) except -1


cdef class IntegratedStateSpaceModel(LinearGaussianStateSpaceModel):
    cdef _read(self)
    cdef _matrices(self, Steps steps)
    cpdef bint _varies(self) except -1
    cdef _default_start(self)
    cpdef bint _has_gaussian_prior(self) except -1
