cimport cython

cimport pybayes.sts.fitting.constraints as constraints
cimport pybayes.wrappers._lanes as _lanes
cimport pybayes.wrappers._numpy as _numpy

cdef double _LEAST_PIVOT_SHARE, _DISTINCT


cdef class LagPolynomial:
    cdef readonly Py_ssize_t first, order
    cdef Py_ssize_t plain, plain_order, seasonal, seasonal_order, period
    cdef double sign

    @cython.locals(lag=Py_ssize_t, i=Py_ssize_t, j=Py_ssize_t, seasonal=double)
    cdef void expand(self, double* x, Py_ssize_t row) noexcept


cdef class Arma:
    cdef LagPolynomial ar, ma
    cdef Py_ssize_t variance, drift, scratch
    cdef readonly Py_ssize_t order, autocovariances, mean

    @cython.locals(
        p=Py_ssize_t, scratch=Py_ssize_t, gamma=Py_ssize_t, j=Py_ssize_t, lag=Py_ssize_t,
        gain=double, unexplained=double, stationary=bint,
    )
    cdef derive(self, double* x, Py_ssize_t row)


cdef class LaneSeries:
    cdef _lanes.LaneFilter filter
    cdef object values, ys
    cdef list processes, scales
    cdef Py_ssize_t first, steps
    cdef double log_norm

    @cython.locals(
        members=Py_ssize_t, size=Py_ssize_t, slots=Py_ssize_t, member=Py_ssize_t, row=Py_ssize_t,
        slot=Py_ssize_t, process=Arma, x="double*", given="double*",
    )
    cdef fill_slots(self, vectors)

    @cython.locals(
        members=Py_ssize_t, member=Py_ssize_t, failures=Py_ssize_t, found="double*", out="double*",
        log_det=double, count=double,
    )
    cpdef evaluate(self, vectors)
