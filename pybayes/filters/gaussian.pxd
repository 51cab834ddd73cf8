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
    cdef object _built_in, _state_angles, _observed_angles, _condition
    cdef dict _attributes
    cdef bint _unobserved, _other_sensor, _unclaimed
    cdef object _nis_limits, _is_outlier, _recorded

    cdef _set_densities(self, state_pdf, Py_ssize_t j)
    @cython.locals(P=GaussPdf, owner=GaussianFilter, claim=tuple)
    cdef _claim(self)
    cdef _mark(self, bint unobserved, bint other_sensor, cond)
    cpdef predict(self, cond=*)
    cpdef update(self, yt, cond=*)
    cpdef posterior(self)
    @cython.locals(size=Py_ssize_t)
    cpdef double evidence_log(self, yt) except? -1
    cdef double _latest_log_likelihood(self) except? -1
    cdef double _predictive_log(self, y) except? -1
    cdef _forecast(self)
    cdef bint _overrides(self, tuple names) except -1
    cdef bint _by_halves(self) except -1
    @cython.locals(untyped=object)
    cdef _step_by_halves(self, yt, cond)
    cdef _run_by_steps(self, ys, conds, bint smooth=*, gate=*, Py_ssize_t first=*)
    cdef _start_recording(self)
    cdef _finish_recording(self, cond)
    cdef _record_predict(self, A, Q, cov_before)
    cdef _record_update(self)
    cdef _record_edits(self, cond)
    cdef _record_unseen_predict(self, cond, bint updated)
    @cython.locals(tracked=Tracked)
    cdef tuple _checkpoint(self)
    @cython.locals(tracked=Tracked)
    cdef _roll_back(self, tuple checkpoint)
    cdef _residual(self, y)
    cdef tuple _observed_part(self, y)
    cdef _share_with(self, GaussianFilter twin)


cpdef double log_likelihood(GaussianFilter filt, ys, conds) except? -1
@cython.locals(observed=Tracked)
cpdef tuple blank_outputs(Py_ssize_t j)
