cpdef propagate(A, states)
