cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.pdfs._rows as rows
cimport pybayes.wrappers._resampling as _resampling
from pybayes.pdfs.base cimport CPdf

cpdef CPdf as_cpdf(value, str name)
@cython.locals(pdf=CPdf)
cpdef CPdf as_transition(value, Py_ssize_t size, str name)
cpdef given(CPdf transition, previous, cond)
cpdef first_draws(CPdf init_pdf, Py_ssize_t count, rng)
