cimport cython
cimport libc.math as math

cimport pybayes.wrappers._lanes as _lanes
cimport pybayes.wrappers._numpy as _numpy

cdef double _LARGEST_PARTIAL

@cython.locals(source="double*", x="double*", size=Py_ssize_t, member=Py_ssize_t, i=Py_ssize_t)
cpdef repeated(row, Py_ssize_t count)

@cython.locals(j=Py_ssize_t, partial=double, low=double, high=double)
cdef void raise_order(double* x, Py_ssize_t start, Py_ssize_t order) noexcept

@cython.locals(order=Py_ssize_t, j=Py_ssize_t, partial=double, share=double, low=double, high=double)
cdef bint reduce_to_partials(double* x, Py_ssize_t start, Py_ssize_t length) except -1

@cython.locals(x="double*", length=Py_ssize_t, i=Py_ssize_t)
cpdef from_partials(partials)

@cython.locals(x="double*", length=Py_ssize_t, start=Py_ssize_t)
cpdef to_partials(coefficients)

@cython.locals(
    x="double*", kind=str, size=Py_ssize_t, first=Py_ssize_t, length=Py_ssize_t, member=Py_ssize_t,
    start=Py_ssize_t, i=Py_ssize_t, low=double, high=double, inside=bint,
)
cpdef allowed(list layout, vectors)

@cython.locals(
    x="double*", kind=str, size=Py_ssize_t, first=Py_ssize_t, length=Py_ssize_t, member=Py_ssize_t,
    start=Py_ssize_t, i=Py_ssize_t, stationary=bint, invertible=bint,
)
cpdef constrain(list layout, points)

@cython.locals(x="double*", kind=str, start=Py_ssize_t, length=Py_ssize_t, i=Py_ssize_t, inside=double)
cpdef unconstrain(list layout, vector)
