cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._bank as _bank
cimport pybayes.wrappers._numpy as _numpy
from pybayes._core.state cimport Saveable, TrackedArray, TrackedCovariance


cdef class KalmanBank(Saveable):
    cdef TrackedArray _A, _C
    cdef TrackedCovariance _Q, _R
    cdef Py_ssize_t _n, _j
    cdef object _means, _covs, _shown_means, _shown_covs

    cpdef add(self, means, covs)
    cpdef keep(self, rows)
    cpdef predict(self, A=*, Q=*)
    cpdef distances(self, ys, R=*)
    cpdef update(self, ys, rows=*, R=*)
    cdef _matrices(self, TrackedArray own, given, Py_ssize_t count, str each)
    cdef _refresh(self)
    cdef _set_members(self, means, covs)


cdef _as_observations(ys, Py_ssize_t j)
cdef _as_stack(value, Py_ssize_t count, tuple shape, str name, str each)
cdef _as_rows(rows, Py_ssize_t count)
cdef _check_overflow(means, covs)
