from libc.stdint cimport uint64_t

from pybayes.wrappers._densities cimport Normals

cpdef object position(object rng)
cpdef rewind(object rng, object place)
cpdef object normals(object rng, Py_ssize_t rows, Py_ssize_t columns)
cpdef object uniforms(object rng, Py_ssize_t rows, Py_ssize_t columns)
cpdef object gamma(object rng, double shape, object scales, bint inverse)
cpdef object linear_gauss(object rng, object conds, object A, object b, object root)
cpdef object gauss(object rng, object means, object covs)

# For the other C twins. Each draw starts from a key, which is two numbers taken from a Generator.
cdef int take_keys(object rng, uint64_t* keys, Py_ssize_t count) except -1
cdef int draw_uniforms(const uint64_t* key, Py_ssize_t count, double* out) except -1 nogil
cdef int draw_normals(const uint64_t* key, const Normals* normals, double* out) except -1 nogil
