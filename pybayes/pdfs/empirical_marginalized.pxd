cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._random as _random
cimport pybayes.wrappers._resampling as _resampling
from pybayes.pdfs.empirical_base cimport CloudPdf, unwrapped
from pybayes.pdfs.gauss cimport GaussPdf


cdef class MarginalizedEmpPdf(CloudPdf):
    cdef object _means, _covs, _gausses, _kalmans

    cdef _set_bank(self, means, covs, kalmans)
    cdef _refresh(self)
    cdef _write_moments(self, weights, means, covs, Py_ssize_t row)
    cdef _draws(self, Py_ssize_t count, rng)
    cdef _select(self, index)
    cdef _select_in_place(self, index)
    cdef tuple _save(self)
    cdef _restore(self, tuple saved)


@cython.locals(pdf=MarginalizedEmpPdf)
cpdef from_stacks(means, covs, particles, rv)
cpdef mixture_moments(weights, centres, spreads, points, means, covs, Py_ssize_t row)
