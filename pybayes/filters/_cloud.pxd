cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._densities as _densities
from pybayes.filters._engine cimport Engine
from pybayes.filters._step cimport Step

cdef dict _METHODS
cdef object _RESAMPLE


cdef class CloudFilter(Engine):
    cdef _smooth(self, ys, conds, moves)
    @cython.locals(step=Step, t=Py_ssize_t, count=Py_ssize_t, scores=list)
    cdef _sweep(self, ys, conds, history)
    cdef _sweep_by_bayes(self, series, conds, history, out)
    cdef _as_series(self, ys)
    cdef _remember(self, Step step, bint changing)
    cdef _smooth_back(self, history, out, moves, rng)


cdef bint _is_customised(filt) except -1
