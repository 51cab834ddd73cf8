cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._kalman as _kalman
cimport pybayes.wrappers._numpy as _numpy
from pybayes._core.state cimport TrackedArray, TrackedCovariance
from pybayes.filters._engine cimport ParticleEngine, Step, conditions
from pybayes.filters.kalman cimport KalmanFilter
from pybayes.pdfs.base cimport CPdf, Pdf
from pybayes.pdfs.empirical_base cimport regularized
from pybayes.pdfs.empirical_marginalized cimport MarginalizedEmpPdf, from_stacks


cdef class _LinearPart:
    cdef readonly Py_ssize_t n, j, k
    cdef readonly dict fixed, extras
    cdef dict _callbacks
    cdef readonly object kalman_class, kalman_params

    cdef _fix(self, str name, value)
    @cython.locals(parameter=TrackedArray, varying=dict, found=list, name=str)
    cdef tuple matrices(self, particles, Py_ssize_t j, Py_ssize_t k, str needed)
    cdef dict _varying(self, particles, Py_ssize_t j, Py_ssize_t k, str needed)
    cdef bint edited(self, kalmans, matrices, varying) except -1
    cdef objects(self, parents, matrices, varying, posteriors)


cdef class MarginalizedParticleFilter(ParticleEngine):
    cdef MarginalizedEmpPdf _mixture
    cdef _LinearPart _model
    cdef CPdf _transition

    cdef _check_room(self, CPdf p_bt_btp)
    cdef Py_ssize_t _observation_size(self) except -1
    cdef Py_ssize_t _cond_size(self, given, int axis, bint moving, bint weighing) except -1
    @cython.locals(pdf=MarginalizedEmpPdf, model=_LinearPart, j=Py_ssize_t)
    cdef _advance(self, Step step, bint observed, rng)
    cdef _log_likelihoods(self, Step step, y)
    cdef _blurred(self, points, weights, double bandwidth, rng)
    cdef _remember(self, Step step, bint changing)
    cdef _smooth_back(self, history, out, moves, rng)


cdef tuple _step_objects(kalmans, y, u, bint moving)
cdef _resumed(parent, own, given, extras)
cdef _matrices_of(kalmans)
cdef tuple _shape(name, Py_ssize_t n, j, k)
cdef _times_identity(variances, Py_ssize_t size)
