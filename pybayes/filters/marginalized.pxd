cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.filters._transition as transition
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._kalman as _kalman
from pybayes.filters._bank cimport BankModel
from pybayes.filters._cloud cimport CloudFilter
from pybayes.filters._step cimport Step
from pybayes.filters.kalman cimport KalmanFilter
from pybayes.pdfs.base cimport CPdf, Pdf
from pybayes.pdfs.empirical_marginalized cimport MarginalizedEmpPdf, from_stacks


cdef class MarginalizedParticleFilter(CloudFilter):
    cdef MarginalizedEmpPdf _mixture
    cdef BankModel _model
    cdef CPdf _transition

    cdef _check_room(self, CPdf p_bt_btp)
    cdef Py_ssize_t _observation_size(self) except -1
    cdef Py_ssize_t _cond_size(self, given, int axis) except -1
    @cython.locals(pdf=MarginalizedEmpPdf, model=BankModel)
    cdef _advance(self, Step step, bint observed, rng)
    cdef _rescore(self, Step step, y)
    cdef _remember(self, Step step, bint changing)
    cdef _smooth_back(self, history, out, moves, rng)
