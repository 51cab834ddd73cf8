cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._numpy as _numpy
cimport pybayes.wrappers._random as _random
from pybayes._core.overrides cimport overrides
from pybayes.filters.base cimport Filter
from pybayes.pdfs.base cimport BatchedPdf


cdef class EnsemblePdf(BatchedPdf):
    cdef object _ensemble

    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cpdef covariance(self)
    cdef _checked(self)
    cdef _draws(self, Py_ssize_t count, rng)


cdef class EnsembleKalmanFilter(Filter):
    cdef EnsemblePdf _pdf
    cdef dict _terms
    cdef Py_ssize_t _n, _j, _steps
    cdef double _inflation
    cdef bint _vectorized
    cdef object _rng, _condition, _observed, _outputs, _log_likelihood

    cdef _set_model(self, dict given, EnsemblePdf pdf)
    cdef _assign(self, str name, value)
    cdef _as_term(self, str name, value, Py_ssize_t j)
    cdef _term(self, str name)
    cpdef posterior(self)
    @cython.locals(untyped=object)
    cpdef bint bayes(self, yt, cond=*) except -1
    @cython.locals(inflation=double)
    cpdef predict(self, cond=*)
    cpdef update(self, yt, cond=*, h=*, R=*, localization=*)
    cpdef double evidence_log(self, yt) except? -1
    cdef _set_members(self, members)
    cdef _mark(self, cond, observed, outputs, log_likelihood)
    cdef tuple _checkpoint(self)
    cdef _roll_back(self, tuple checkpoint)


cdef _spread(members, root, double inflation, rng)
cdef _as_members(ensemble, n)
cdef double _as_inflation(value) except -1
cdef _check_inflation(double inflation)
cdef _as_cond(cond)
