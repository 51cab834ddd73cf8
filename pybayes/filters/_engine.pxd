cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.pdfs._rows as rows
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._numpy as _numpy
cimport pybayes.wrappers._resampling as _resampling
from pybayes._core.overrides cimport overrides
from pybayes.filters.base cimport Filter
from pybayes.pdfs.base cimport CPdf
from pybayes.pdfs.empirical cimport EmpPdf
from pybayes.pdfs.empirical_base cimport CloudPdf, scheme_number
from pybayes.pdfs.empirical_marginalized cimport MarginalizedEmpPdf

cdef double _INFINITY
cdef tuple _CLOUD_METHODS


cdef class Step:
    cdef public object y, cond, particles, log_priors, weights, ancestors, bank
    cdef public double log_likelihood


cdef class ParticleEngine(Filter):
    cdef CloudPdf _pdf
    cdef Step _latest
    cdef object _rng
    cdef int _scheme
    cdef double _threshold
    cdef Py_ssize_t _steps

    cpdef posterior(self)
    cpdef bint bayes(self, yt, cond=*) except -1
    @cython.locals(step=Step)
    cpdef double evidence_log(self, yt) except? -1

    cdef _set_options(self, resampling, resample_threshold, rng)
    cdef _set_posterior(self, CloudPdf pdf, Py_ssize_t count)
    @cython.locals(pdf=CloudPdf, step=Step, count=Py_ssize_t, effective=double)
    @cython.locals(plain=bint, due=bint, keep_logs=bint)
    cdef Step _step(self, y, cond, rng, out, Py_ssize_t row)
    @cython.locals(pdf=CloudPdf, untyped=object)
    cdef _finish_by_methods(self, Step step, bint due, rng, out, Py_ssize_t row)
    cdef _smooth(self, ys, conds, moves)
    @cython.locals(step=Step, t=Py_ssize_t, count=Py_ssize_t, evidences=list)
    cdef _sweep(self, ys, conds, history)
    cdef _sweep_by_bayes(self, series, conds, history, out)
    cdef _as_series(self, ys)
    cdef tuple _checkpoint(self)
    cdef _roll_back(self, tuple checkpoint)
    cdef _as_observation(self, yt)

    cdef Py_ssize_t _observation_size(self) except -1
    cdef Py_ssize_t _cond_size(self, given, int axis) except -1
    cdef _advance(self, Step step, bint observed, rng)
    cdef _log_likelihoods(self, Step step, y)
    cdef _remember(self, Step step, bint changing)
    cdef _smooth_back(self, history, out, moves, rng)


cpdef CPdf as_cpdf(value, str name)
@cython.locals(pdf=CPdf)
cpdef CPdf as_transition(value, Py_ssize_t size, str name)
cpdef conditions(CPdf transition, previous, cond)
cpdef first_draws(CPdf init_pdf, Py_ssize_t count, rng)
cdef bint _is_missing(y) except -1
@cython.locals(log_total=double, effective=double)
cdef (double, double) _weigh(Step step, logs, weights) except *
