cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._linalg as _linalg
cimport pybayes.wrappers._nonlinear as _nonlinear
cimport pybayes.wrappers._numpy as _numpy
from pybayes._core.overrides cimport overrides
from pybayes.filters.base cimport Filter
from pybayes.pdfs.gauss cimport GaussPdf
from pybayes.wrappers._numpy cimport Tracked

cdef tuple _HALVES


cdef class GaussianFilter(Filter):
    cdef GaussPdf _P, _S
    cdef Py_ssize_t _n, _j
    cdef Tracked _observed
    cdef double _log_likelihood
    cdef object _built_in, _state_angles, _observed_angles

    cdef _set_densities(self, state_pdf, Py_ssize_t j)
    cpdef predict(self, cond=*)
    cpdef update(self, yt, cond=*)
    cpdef posterior(self)
    cpdef double evidence_log(self, yt) except? -1
    cdef double _latest_log_likelihood(self) except? -1
    cdef double _predictive_log(self, y) except? -1
    cdef _forecast(self)
    cdef bint _is_customised(self, built_in) except -1
    cdef bint _overrides(self, tuple names) except -1
    cdef bint _by_halves(self) except -1
    @cython.locals(untyped=object)
    cdef _step_by_halves(self, yt, cond)
    cdef _run_by_steps(self, ys, conds)
    cdef tuple _checkpoint(self)
    cdef _roll_back(self, tuple checkpoint)
    cdef _residual(self, y)
    cdef tuple _observed_part(self, y)
