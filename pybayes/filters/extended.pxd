cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._nonlinear as _nonlinear
from pybayes.filters.nonlinear cimport ModelFunction, NonlinearFilter


cdef class ExtendedKalmanFilter(NonlinearFilter):
    cpdef update(self, yt, cond=*, h=*, R=*, obs_angles=*, h_jacobian=*)
    cdef tuple _linearise(self, ModelFunction g, mean, cov, noise, cond)
