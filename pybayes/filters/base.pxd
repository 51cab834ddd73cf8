cimport pybayes._core.arrays as arrays
from pybayes._core.state cimport Saveable
from pybayes.pdfs.base cimport Pdf


cdef class Filter(Saveable):
    cpdef bint bayes(self, yt, cond=*) except -1
    cpdef posterior(self)
    cpdef double evidence_log(self, yt) except? -1
