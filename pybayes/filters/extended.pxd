from pybayes.filters.nonlinear cimport NonlinearFilter


cdef class ExtendedKalmanFilter(NonlinearFilter):
    cpdef update(self, yt, cond=*, h=*, R=*, obs_angles=*, h_jacobian=*)
