cimport pybayes._core.arrays as arrays
from pybayes.filters.nonlinear cimport NonlinearFilter


cdef class UnscentedKalmanFilter(NonlinearFilter):
    cdef double _alpha, _beta, _kappa

    cdef _set_scaling(self, alpha, beta, kappa)
    cpdef update(self, yt, cond=*, h=*, R=*, obs_angles=*)
