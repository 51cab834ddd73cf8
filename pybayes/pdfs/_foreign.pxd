cpdef bint is_compiled(pdf, str name) except -1
cpdef bint takes_rng(pdf, str name) except -1
