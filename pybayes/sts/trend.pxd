from pybayes.statespace.arguments cimport Steps
from pybayes.sts.structural cimport StructuralModel


cdef class LocalLevelStateSpaceModel(StructuralModel):
    cdef _matrices(self, Steps steps)


cdef class LocalLinearTrendStateSpaceModel(StructuralModel):
    cdef _matrices(self, Steps steps)


cdef class SemiLocalLinearTrendStateSpaceModel(StructuralModel):
    cdef _matrices(self, Steps steps)
    cdef _default_start(self)
