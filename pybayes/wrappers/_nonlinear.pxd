cpdef object wrapped(object x, object angles)
cpdef object wrapped_sum(object x, double sign, object y, object angles)
cpdef bint all_missing(object y) except -1
cpdef object difference_steps(object mean, object cov)
cpdef double narrowed_spread(object root, double spread, object angles) except? -1
cpdef object points(object mean, object root, double spread)
cpdef object slope(object values, object root, double spread, object angles)
cpdef tuple unscented_moments(object values, double spread, double weight, object noise, object angles)
cpdef tuple mixing_weights(object probs, object transition)
cpdef tuple reweigh(object probs, list logs)
cpdef tuple merge(object weights, list means, list covs, object angles)
