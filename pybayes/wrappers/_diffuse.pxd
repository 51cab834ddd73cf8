cpdef open_states(system, states, columns, cov)
cpdef absorb(innovations, root, targets, squares)
cpdef solve(root, targets, floor, double least, double balance)
