cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._random as _random
from pybayes._core.state cimport TrackedArray
from pybayes.pdfs._batched cimport BatchedPdf


cdef class MixturePdf(BatchedPdf):
    cdef tuple _components
    cdef TrackedArray _weights

    cdef tuple _present(self)
    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cdef _draws(self, Py_ssize_t count, rng)
    cdef _logs(self, xs)
    cdef _part_logs(self, xs)
