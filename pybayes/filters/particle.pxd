cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.pdfs._rows as rows
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._numpy as _numpy
cimport pybayes.wrappers._resampling as _resampling
from pybayes._core.overrides cimport overrides
from pybayes.filters._engine cimport ParticleEngine, Step, conditions
from pybayes.filters.base cimport Filter
from pybayes.pdfs.base cimport CPdf, Pdf
from pybayes.pdfs.empirical cimport EmpPdf
from pybayes.pdfs.empirical_base cimport CloudPdf


cdef class ParticleFilter(ParticleEngine):
    cdef CPdf _transition, _observation
    cdef object _proposal
    cdef Py_ssize_t _j, _transition_k, _sensor_k

    @cython.locals(dynamics=CPdf, sensor=CPdf)
    cdef _set_model(self, Py_ssize_t size, p_xt_xtp, p_yt_xt, proposal)
    cdef _note_sizes(self, Py_ssize_t size)
    cdef _note_model_angles(self)
    @cython.locals(pdf=CloudPdf)
    cdef _kernel_form(self)
    cdef Py_ssize_t _observation_size(self) except -1
    @cython.locals(first=Py_ssize_t, second=Py_ssize_t)
    cdef Py_ssize_t _cond_size(self, given, int axis, bint moving, bint weighing) except -1
    cdef _advance(self, Step step, bint observed, rng)
    @cython.locals(sensor=CPdf)
    cdef _log_likelihoods(self, Step step, y)
    @cython.locals(pdf=object)
    cdef _move_one_by_one(self, rng)
    @cython.locals(pdf=CPdf)
    cdef _propose(self, Step step, conds, rng)
    cdef _remember(self, Step step, bint changing)
    cdef _smooth_back(self, history, out, moves, rng)


@cython.locals(pdf=CPdf, i=Py_ssize_t)
cdef tuple _draw_from_filter(proposal, previous, y, rng)
