cimport cython

cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._random as _random
from pybayes._core.overrides cimport overrides
from pybayes._core.state cimport TrackedArray
from pybayes.pdfs.base cimport BatchedPdf, CPdf


cdef class MixturePdf(BatchedPdf):
    cdef tuple _components
    cdef TrackedArray _weights

    cdef tuple _present(self)
    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    @cython.locals(component=CPdf)
    cdef _draws(self, Py_ssize_t count, rng)
    cdef _logs(self, xs)
    cdef _part_logs(self, xs)
