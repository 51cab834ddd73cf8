cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._numpy as _numpy

cpdef checked(function, str name)
cdef _shaped(value, tuple lead, tuple shape, str name)
@cython.locals(i=Py_ssize_t, count=Py_ssize_t)
cpdef evaluate(function, conds, tuple shape, bint vectorized, str name)
cpdef apply(function, conds, tuple shape, bint vectorized, str name)
