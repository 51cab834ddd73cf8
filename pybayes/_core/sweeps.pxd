cimport pybayes.wrappers._numpy as _numpy

cdef list _slices(Py_ssize_t length, Py_ssize_t count)
cdef _room(bint wanted, tuple shape)
