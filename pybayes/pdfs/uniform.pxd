cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._random as _random
from pybayes._core.overrides cimport overrides
from pybayes._core.state cimport TrackedArray
from pybayes.pdfs.base cimport BatchedPdf

cdef _widths(a, b)


cdef class UniPdf(BatchedPdf):
    cdef TrackedArray _a, _b

    cdef _set_parameters(self, a, b)
    cdef tuple _box(self)
    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cdef _draws(self, Py_ssize_t count, rng)
    cdef _logs(self, xs)
    cdef _part_logs(self, xs)
    cdef _box_logs(self, xs, seen)
