cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._resampling as _resampling
from pybayes.pdfs.base cimport CPdf
from pybayes.pdfs.empirical_base cimport CloudPdf

cdef _draw_given(CPdf pdf, particle, rng)


cdef class EmpPdf(CloudPdf):
    cdef _draws(self, Py_ssize_t count, rng)
