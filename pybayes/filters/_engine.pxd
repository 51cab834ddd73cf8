cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.pdfs._rows as rows
cimport pybayes.wrappers._bootstrap as _bootstrap
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._numpy as _numpy
cimport pybayes.wrappers._random as _random
cimport pybayes.wrappers._resampling as _resampling
from pybayes._core.overrides cimport overrides
from pybayes.filters.base cimport Filter
from pybayes.pdfs.base cimport CPdf
from pybayes.pdfs.empirical cimport EmpPdf
from pybayes.pdfs.empirical_base cimport CloudPdf, regularized, scheme_number, unwrapped
from pybayes.pdfs.empirical_marginalized cimport MarginalizedEmpPdf

cdef double _INFINITY
cdef object _NO_COND
cdef Py_ssize_t _LARGE_CLOUD
cdef tuple _HALVES, _SETTINGS, _STEP_PARTS, _CLOUD_METHODS


@cython.final
cdef class Step:
    cdef public object y, cond, transition, sensor, particles, log_priors, weights, ancestors, bank
    cdef public double log_likelihood, effective_size
    cdef public bint moving


cdef class ParticleEngine(Filter):
    cdef CloudPdf _pdf
    cdef Step _latest
    cdef _resampling.Buffers _buffers
    cdef object _built_in, _regularize, _rng
    cdef int _scheme
    cdef double _threshold
    cdef Py_ssize_t _steps

    cpdef posterior(self)
    @cython.locals(filt=object)
    cpdef bint bayes(self, yt, cond=*) except -1
    @cython.locals(step=Step)
    cpdef double evidence_log(self, yt) except? -1

    cdef _set_options(self, built_in, resampling, threshold, regularize, rng)
    cdef _first_draws(self, CPdf init_pdf, Py_ssize_t count)
    cdef _set_posterior(self, CloudPdf pdf, Py_ssize_t count)
    cdef _note_angles(self, CPdf density, Py_ssize_t first)
    @cython.locals(number=Py_ssize_t, size=Py_ssize_t, own=list)
    cdef _take(self, yt, cond, bint moving, bint weighing, settings)
    cdef _borrow(self, settings, list own)
    cdef bint _extends_halves(self) except -1
    cdef double _trial_evidence(self, yt, cond) except? -1
    @cython.locals(pdf=CloudPdf, count=Py_ssize_t, effective=double, equal=double)
    @cython.locals(plain=bint, due=bint, keep_logs=bint)
    cdef _step(self, Step step, rng, means, covs, Py_ssize_t row)
    cdef bint _has_plain_cloud(self) except -1
    @cython.locals(pdf=object)
    cdef _moments_by_methods(self, Step step, means, covs, Py_ssize_t row)
    @cython.locals(pdf=CloudPdf, untyped=object)
    cdef _resample(self, Step step, bint plain, rng)
    cdef _blurred(self, points, weights, double bandwidth, rng)
    cdef _smooth(self, ys, conds, moves)
    @cython.locals(step=Step, t=Py_ssize_t, count=Py_ssize_t, size=Py_ssize_t)
    cdef _sweep(self, ys, conds, history)
    @cython.locals(pdf=CloudPdf, end=Py_ssize_t)
    cdef Py_ssize_t _sweep_in_kernel(self, model, series, conds, Py_ssize_t first, rng, out) except -2
    cdef _sweep_by_bayes(self, series, conds, history, out)
    cdef _enter(self, Py_ssize_t count, Py_ssize_t size)
    cdef _leave(self, outer)
    cdef tuple _checkpoint(self)
    cdef _roll_back(self, tuple checkpoint)
    cdef _resume(self, built_in, state)

    cdef _kernel_form(self)
    cdef Py_ssize_t _observation_size(self) except -1
    cdef Py_ssize_t _cond_size(self, given, int axis, bint moving, bint weighing) except -1
    cdef _advance(self, Step step, bint observed, rng)
    cdef _log_likelihoods(self, Step step, y)
    cdef _remember(self, Step step, bint changing)
    cdef _smooth_back(self, history, out, moves, rng)


@cython.locals(step=Step)
cdef Step _new_step(y, cond, bint moving)
cpdef conditions(CPdf pdf, particles, cond)
cdef double _as_threshold(value) except -1
cdef _as_bandwidth(value)
cdef bint _is_missing(y) except -1
@cython.locals(log_total=double, effective=double)
cdef (double, double) _weigh(Step step, logs, weights) except *
