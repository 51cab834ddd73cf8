cpdef open_states(system, states, columns, cov)
cpdef absorb(innovations, root, targets, squares)
cpdef solve(root, targets, floor, double least, double balance)
cpdef filter_series(system, ys, mean, cov, states, Py_ssize_t head, double least, double balance)
