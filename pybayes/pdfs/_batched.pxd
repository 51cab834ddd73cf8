cimport pybayes._core.arrays as arrays
cimport pybayes.pdfs._rows as rows
cimport pybayes.wrappers._densities as _densities
from pybayes.pdfs.base cimport CPdf, Pdf

cdef object _CPDF_SAMPLE, _CPDF_EVAL_LOG, _PDF_SAMPLE, _PDF_EVAL_LOG


cdef class BatchedCPdf(CPdf):
    cpdef sample(self, cond=*, rng=*)
    cpdef double eval_log(self, x, cond=*) except? -1
    cdef _draws(self, conds, rng)
    cdef _logs(self, xs, conds)
    cdef _part_logs(self, xs, conds)
    cdef _draw_rows(self, conds, rng)
    cdef _score_rows(self, xs, conds)
    cdef _score_part(self, xs, conds)


cdef class BatchedPdf(Pdf):
    cpdef sample(self, cond=*, rng=*)
    cpdef double eval_log(self, x, cond=*) except? -1
    cdef _draws(self, Py_ssize_t count, rng)
    cdef _logs(self, xs)
    cdef double _log(self, x) except? -1
    cdef _part_logs(self, xs)
    cdef _draw_rows(self, conds, rng)
    cdef _score_rows(self, xs, conds)
    cdef _score_part(self, xs, conds)
