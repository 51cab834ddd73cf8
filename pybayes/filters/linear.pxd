cimport pybayes._core.arrays as arrays
from pybayes._core.state cimport TrackedCovariance, TrackedArray
from pybayes.filters.gaussian cimport GaussianFilter


cdef class LinearFilter(GaussianFilter):
    cdef TrackedArray _A, _B, _C, _D
    cdef TrackedCovariance _Q, _R
    cdef Py_ssize_t _k

    cdef _set_model(self, A, B, C, D, Q, R, state_pdf)
    cdef _control(self, cond, bint needed)
    cdef _system(self, Py_ssize_t steps, conds, dict given)
    cdef _sweep_by_steps(self, ys, conds, dict matrices, bint smooth)
