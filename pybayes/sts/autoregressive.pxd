from pybayes.statespace.arguments cimport Steps
from pybayes.sts.structural cimport StructuralModel


cdef class AutoregressiveStateSpaceModel(StructuralModel):
    cdef _matrices(self, Steps steps)
    cdef _default_start(self)


cdef class AutoregressiveMovingAverageStateSpaceModel(StructuralModel):
    cdef _matrices(self, Steps steps)
    cdef _default_start(self)
