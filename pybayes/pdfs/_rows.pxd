cimport pybayes._core.arrays as arrays
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._numpy as _numpy
from pybayes._core.callbacks cimport Callback
from pybayes._core.overrides cimport overrides

cpdef as_rows(value, Py_ssize_t size, str name, bint allow_one)
cpdef as_cond_rows(value, Py_ssize_t size, bint allow_one)
cpdef seen_columns(xs)
cpdef spread(rows, Py_ssize_t count)
cpdef as_draws(value, Py_ssize_t count, Py_ssize_t size, str name)
cpdef double as_log_density(value, str name) except? -1
cpdef as_log_densities(value, Py_ssize_t count, str name)
cpdef double as_positive(value, str name) except? -1
cpdef double as_scalar(value, str name) except? -1
cpdef check_positive(array, str name)
cpdef double scalar(pdf, str name) except? -1
cpdef double positive(pdf, str name) except? -1
cpdef store(pdf, base, dict fields)
cpdef bint is_plain(pdf, cls) except -1
cpdef Callback callback_for(Callback known, function, vectorized, str name, tuple shape)
