from pybayes.statespace.arguments cimport Steps
from pybayes.sts.structural cimport StructuralModel


cdef class DynamicLinearRegressionStateSpaceModel(StructuralModel):
    cdef _matrices(self, Steps steps)
    cpdef bint _varies(self) except -1
