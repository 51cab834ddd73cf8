cdef class Step:
    cdef public object y, cond, particles, log_priors, weights, ancestors, bank
    cdef public double log_likelihood
