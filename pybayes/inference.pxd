cimport pybayes._core.arrays as arrays

cdef tuple _as_model(A, mu, Sigma_sqr, Q_sqr)
cdef _root_of_sum(first, second)
cdef tuple _independent_part(root)
