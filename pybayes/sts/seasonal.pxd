from pybayes.statespace.arguments cimport Steps
from pybayes.sts.structural cimport StructuralModel


cdef class _SeasonalModel(StructuralModel):
    cdef _read(self)
    cpdef bint _varies(self) except -1


cdef class SeasonalStateSpaceModel(_SeasonalModel):
    cdef _matrices(self, Steps steps)


cdef class ConstrainedSeasonalStateSpaceModel(_SeasonalModel):
    cdef _matrices(self, Steps steps)


cdef class SmoothSeasonalStateSpaceModel(StructuralModel):
    cdef _read(self)
    cdef _matrices(self, Steps steps)
    cdef _default_start(self)
