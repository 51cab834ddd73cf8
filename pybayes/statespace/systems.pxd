cimport cython

cdef object _new_tuple

@cython.locals(common=tuple)
cpdef tuple common_shape(list shapes)
cpdef scaled(factor, pattern)
cpdef tuple batch_of(part, Py_ssize_t rank)
cpdef bint varies(part, Py_ssize_t rank) except -1
cpdef every_step(part, Py_ssize_t rank)
@cython.locals(split=Py_ssize_t, own=tuple, event=tuple)
cpdef to_groups(array, Py_ssize_t rank, tuple batch)
@cython.locals(parts=list, i=Py_ssize_t)
cpdef flatten(system, tuple batch)
@cython.locals(size=Py_ssize_t, start=Py_ssize_t, stop=Py_ssize_t)
cpdef block_diagonal(blocks)
@cython.locals(start=Py_ssize_t, stop=Py_ssize_t)
cpdef side_by_side(blocks)
