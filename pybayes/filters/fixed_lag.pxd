cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._numpy as _numpy
from pybayes._core.state cimport Saveable
from pybayes.filters.gaussian cimport GaussianFilter
from pybayes.pdfs.gauss cimport GaussPdf


cdef class FixedLagSmoother(Saveable):
    cdef GaussianFilter _filter
    cdef Py_ssize_t _lag
    cdef list _steps
    cdef dict _settings

    cpdef window(self)
    @cython.locals(pdf=GaussPdf)
    cpdef posterior(self)
    cdef _take(self, str method, yt, cond, dict sensor)
    @cython.locals(filt=GaussianFilter, untyped=object)
    cdef _do(self, str method, y, cond, dict sensor, dict changes)
    cdef _open_step(self)
    cdef _check_untouched(self)
    @cython.locals(filt=GaussianFilter, first=Py_ssize_t)
    cdef _take_late(self, Py_ssize_t delay, tuple call)
    @cython.locals(member=GaussianFilter)
    cdef _rewind(self, step)
    cdef _replay(self, list calls)


cdef list _calls(list steps)
cdef tuple _members(filt)
@cython.locals(member=GaussianFilter)
cdef tuple _checkpoint(GaussianFilter filt)
cdef _kept(value)
cdef _kept_setting(value)
cdef dict _copied(dict settings)
@cython.locals(member=GaussianFilter)
cdef dict _held_settings(filt)
cdef dict _read_settings(filt, dict known)
cdef bint _equal(first, second) except -1
cdef dict _changes(dict before, dict after)
cdef _write_settings(filt, dict settings)
