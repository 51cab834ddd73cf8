cimport cython

cimport pybayes._core.arrays as arrays
cimport pybayes.statespace.systems as systems
cimport pybayes.wrappers._numpy as _numpy

cdef frozenset _IMMUTABLE
cdef Layout _ONE_SERIES

cpdef frozen(value)
@cython.locals(shape=tuple, rank=Py_ssize_t, axis=Py_ssize_t, fits=bint)
cpdef batched(value, tuple event, str name)
cpdef scale(value, str name)
cpdef tuple broadcast(dict shapes)
cpdef as_mask(value, Py_ssize_t steps)
cpdef as_series(value, Py_ssize_t steps, Py_ssize_t size, str name)
cdef _part(table, index, Py_ssize_t rank)
cdef _distinct_axes(gaps, Py_ssize_t rank)


cdef class Steps:
    cdef readonly object first, count, own


cdef class Selection:
    cdef readonly tuple batch
    cdef readonly object positions


cdef class Layout:
    cdef readonly tuple shape, batch
    cdef readonly Py_ssize_t groups, series
    cdef list _order
    cdef tuple _sorted_shape

    cpdef to_series(self, array, Py_ssize_t rank)
    cpdef from_series(self, array)
    cpdef from_groups(self, array, tuple shape)


cdef class Data:
    cdef readonly Layout layout
    cdef readonly object ys, mask
    cdef readonly tuple cov_shape


@cython.locals(layout=Layout, shapes=dict)
cpdef Data as_data(x, mask, tuple batch, tuple draws, str name)
