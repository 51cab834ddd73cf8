cimport cython

cimport pybayes._core.arrays as arrays

cdef _for_each_quantity(measure, draws)
@cython.locals(half=Py_ssize_t)
cdef _halves(chains)
cdef _normal_scores(chains)
cdef double _spread_ratio(chains) except -1
@cython.locals(n=Py_ssize_t, kept=Py_ssize_t, within=double, overall=double, time=double)
cdef double _size(chains) except -1
