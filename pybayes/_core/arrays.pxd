cimport pybayes.wrappers._linalg as _linalg
cimport pybayes.wrappers._numpy as _numpy

cpdef as_floats(value, str name)
cpdef check_shape(array, tuple shape, str name)
cpdef check_finite(array, str name)
cpdef check_not_infinite(array, str name)
cpdef check_covariance(covs, str name)
cpdef as_array(value, tuple shape, str name)
cdef _vector(value, Py_ssize_t size, str name)
cpdef as_vector(value, Py_ssize_t size, str name)
cpdef as_observation(value, Py_ssize_t size, str name)
cpdef as_condition(value, Py_ssize_t size, str name)
cpdef as_series(value, Py_ssize_t size, str name)
cpdef as_conditions(value, Py_ssize_t count, Py_ssize_t size, str name)
cpdef double as_number(value, str name) except? -1
cpdef as_generator(rng)
