cimport cython

cimport pybayes.wrappers._numpy as _numpy

@cython.locals(attributes=dict)
cpdef bint overrides(instance, base, tuple names) except -1
