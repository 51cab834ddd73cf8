cimport cython

cimport pybayes.pdfs._rows as rows
cimport pybayes.wrappers._densities as _densities
from pybayes.pdfs.base cimport BatchedCPdf, BatchedPdf, CPdf

cdef _factor_logs(CPdf factor, xs, conds, bint gappy)


cdef class _Chain:
    cdef tuple factors
    cdef list links, steps
    cdef Py_ssize_t size

    @cython.locals(factor=CPdf)
    cdef draws(self, conds, rng)
    cdef logs(self, xs, conds, bint gappy)
    @cython.locals(factor=CPdf)
    cdef list angles(self)
    cdef moment(self, str name, cond)


cdef class ProdPdf(BatchedPdf):
    cdef _Chain _chain

    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cdef _draws(self, Py_ssize_t count, rng)
    cdef _logs(self, xs)
    cdef _part_logs(self, xs)


cdef class ProdCPdf(BatchedCPdf):
    cdef _Chain _chain

    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cdef _draws(self, conds, rng)
    cdef _logs(self, xs, conds)
    cdef _part_logs(self, xs, conds)
    cdef list _angle_positions(self)
