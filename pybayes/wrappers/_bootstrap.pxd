cpdef tuple sweep(
    tuple transition, tuple sensor, points, log_weights, ys, conds, Py_ssize_t first, int scheme,
    double threshold, rng, tuple out,
)
