cpdef triangle(rows, Py_ssize_t n)
