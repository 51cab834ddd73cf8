cimport cython

cimport pybayes.statespace.arguments as arguments
cimport pybayes.statespace.systems as systems
from pybayes.statespace.arguments cimport Steps
from pybayes.statespace.model cimport LinearGaussianStateSpaceModel

cdef tuple _batch_in_use(LinearGaussianStateSpaceModel inner, prior)


cdef class StructuralModel(LinearGaussianStateSpaceModel):
    @cython.locals(name=str)
    cdef _read(self)
    @cython.locals(shapes=dict, shape=tuple)
    cdef dict _batch_shapes(self, system)
    cpdef bint _varies(self) except -1
    cdef _default_start(self)


cdef class AdditiveStateSpaceModel(LinearGaussianStateSpaceModel):
    cdef dict _batch_shapes(self, system)
    cdef _read(self)
    cdef _matrices(self, Steps steps)
    cpdef bint _varies(self) except -1
    cdef _default_start(self)
    cpdef bint _has_gaussian_prior(self) except -1


cdef class IntegratedStateSpaceModel(LinearGaussianStateSpaceModel):
    cdef dict _batch_shapes(self, system)
    cdef _read(self)
    cdef _matrices(self, Steps steps)
    cpdef bint _varies(self) except -1
    cdef _default_start(self)
    cpdef bint _has_gaussian_prior(self) except -1
