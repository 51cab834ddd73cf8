# Mostly NumPy calls, which need no C types.
