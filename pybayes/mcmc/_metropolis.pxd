cimport cython


cdef class Support:
    cdef readonly list bounds

    @cython.locals(values=list, i=Py_ssize_t, low=double, high=double, z=double)
    @cython.locals(odds=double, gap=double, log_jacobian=double)
    cpdef tuple constrain(self, point)


cdef class AdaptiveMetropolis:
    cdef public object point, found, steps, history, centre, root, whitener
    cdef public double log_density, noise, scale, independent_share, independent_rate
    cdef public Py_ssize_t warmup, count, searched, period, independent_count, walk_count
    cdef public bint noisy

    @cython.locals(warming=bint)
    cpdef bint step(self, density, rng) except -1
    @cython.locals(log_density=double, chance=double)
    cdef double _propose(self, point, double log_ratio, density, rng) except -1
    @cython.locals(i=Py_ssize_t, chance=double, gain=double)
    cdef _coordinate_step(self, density, rng)
    cdef _find_mode(self, density)
    @cython.locals(size=Py_ssize_t, chance=double)
    cdef _random_walk_step(self, density, rng, bint warming)
    @cython.locals(size=Py_ssize_t, chance=double, log_ratio=double)
    cdef _independent_step(self, density, rng, bint warming)
    @cython.locals(length=double)
    cdef double _target_rate(self, Py_ssize_t size) except -1
    cdef _reevaluate(self, density)
    @cython.locals(travelled=Py_ssize_t, first=Py_ssize_t, size=Py_ssize_t, moves=Py_ssize_t)
    @cython.locals(trust=double)
    cdef _adapt(self)
    cdef _set_shape(self, centre, root)
