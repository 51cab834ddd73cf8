# The proposals are small NumPy calls, which need no C types.
