cimport cython
cimport libc.math as math

cimport pybayes.sts.fitting.constraints as constraints
cimport pybayes.wrappers._lanes as _lanes
cimport pybayes.wrappers._numpy as _numpy

cdef double _STEP, _RISE, _NEAR
cdef tuple _RADII


cdef class Objective:
    cdef readonly list layout, units, resolutions, scales
    cdef readonly bint concentrated
    cdef readonly double count
    cdef object evaluate
    cdef double floor
    cdef Py_ssize_t size

    @cython.locals(
        found="double*", x="double*", costs="double*", member=Py_ssize_t, row=Py_ssize_t,
        i=Py_ssize_t, squares=double, count=double, cost=double, size=double, factor=double,
        least=double,
    )
    cpdef costs(self, points)

    @cython.locals(i=Py_ssize_t, total=double, unit=double)
    cdef double total_scale(self, double* x, Py_ssize_t row) except? -1

    @cython.locals(x="double*", y="double*", i=Py_ssize_t, unit=double)
    cdef bint are_near(self, point, other) except -1

    cpdef bint is_exact(self, point) except -1


@cython.locals(n=Py_ssize_t, i=Py_ssize_t, j=Py_ssize_t)
cdef void rotate(
    double* x, Py_ssize_t first, Py_ssize_t second, Py_ssize_t stride, Py_ssize_t count, double c,
    double s,
) noexcept

@cython.locals(
    H="double*", V="double*", least="double*", k=Py_ssize_t, i=Py_ssize_t, j=Py_ssize_t,
    _=Py_ssize_t, turned=bint, cross=double, gap=double, radius=double, c=double, s=double,
    norm=double,
)
cpdef tuple eigen(matrix)


cdef class Quadratic:
    cdef readonly object steps, stencil, curvatures, slopes, directions
    cdef readonly bint is_finite
    cdef Objective objective
    cdef object point, frame, bends
    cdef list axes
    cdef Py_ssize_t k

    @cython.locals(
        objective=Objective, x="double*", steps="double*", frame="double*", k=Py_ssize_t,
        i=Py_ssize_t, axis=Py_ssize_t, held=Py_ssize_t, largest=double, unit=double, finest=double,
        width=double, bends="double*",
    )
    cdef choose_coordinates(self)

    @cython.locals(
        x="double*", move="double*", frame="double*", k=Py_ssize_t, size=Py_ssize_t,
        members=Py_ssize_t, member=Py_ssize_t, axis=Py_ssize_t, i=Py_ssize_t, width=double,
        origin=double, unit=double, length=double,
    )
    cdef displace(self, moves)

    @cython.locals(
        move="double*", steps="double*", cost="double*", H="double*", g="double*", k=Py_ssize_t,
        corner=Py_ssize_t, i=Py_ssize_t, j=Py_ssize_t, bend=double, cross=double,
        axis=Py_ssize_t, bends="double*",
    )
    cdef differentiate(self)

    @cython.locals(h="double*", g="double*", i=Py_ssize_t, gain=double)
    cdef double promised_gain(self) except? -1

    @cython.locals(
        h="double*", g="double*", move="double*", directions="double*", k=Py_ssize_t,
        trial=Py_ssize_t, _=Py_ssize_t, i=Py_ssize_t, axis=Py_ssize_t, shift=double, floor=double,
        newton=double, radius=double, squares=double, falling=double, curvature=double,
        length=double, stretch=double, along=double,
    )
    cdef trial_moves(self, double reach)


@cython.locals(
    quadratic=Quadratic, found="double*", best=Py_ssize_t, trial=Py_ssize_t, reach=double,
    gain=double, gained=double, rival=double,
)
cpdef tuple minimise(Objective objective, point, double cost, iterations, list known)
