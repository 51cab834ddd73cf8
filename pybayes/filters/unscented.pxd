cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._linalg as _linalg
cimport pybayes.wrappers._nonlinear as _nonlinear
from pybayes.filters.nonlinear cimport ModelFunction, NonlinearFilter


cdef class UnscentedKalmanFilter(NonlinearFilter):
    cdef double _alpha, _beta, _kappa, _spread

    cdef _set_scaling(self, alpha, beta, kappa)
    cpdef update(self, yt, cond=*, h=*, R=*, obs_angles=*)
    @cython.locals(spread=double, weight=double)
    cdef tuple _linearise(self, ModelFunction g, mean, cov, noise, cond)
