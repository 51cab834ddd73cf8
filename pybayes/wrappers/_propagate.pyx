"""C twin of `_propagate.py`. It skips the zeros, which are most of a structural transition."""

from cpython.exc cimport PyErr_CheckSignals

from pybayes.wrappers._numpy cimport extent, indices, readable, writable

import numpy as np

cdef enum:
    WORK_BETWEEN_SIGNALS = 20000000


cdef struct Sparse:
    const double* dense
    Py_ssize_t* row_ends
    Py_ssize_t* columns


cdef void load(Sparse* matrix, const double* dense, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t row, column, count = 0
    matrix.dense = dense
    for row in range(n):
        for column in range(n):
            matrix.columns[count] = column
            count += dense[row * n + column] != 0
        matrix.row_ends[row] = count


cdef inline void advance(const Sparse* matrix, double* state, Py_ssize_t n) noexcept nogil:
    """Add matrix @ state to the state that follows it in memory."""
    cdef Py_ssize_t row, entry = 0
    cdef double total
    for row in range(n):
        total = state[n + row]
        while entry < matrix.row_ends[row]:
            total += matrix.dense[row * n + matrix.columns[entry]] * state[matrix.columns[entry]]
            entry += 1
        state[n + row] = total


cpdef propagate(A, states):
    cdef Py_ssize_t groups = extent(states, 0), series = extent(states, 1)
    cdef Py_ssize_t steps = extent(states, 2), n = extent(states, 3)
    cdef double* x = writable(states, groups * series * steps * n)
    values, index = A
    cdef Py_ssize_t owners = extent(values, 0), count = extent(values, 1)
    cdef const double* table = readable(values, owners * count * n * n)
    if owners not in (1, groups) or (index is None and count not in (1, steps)):
        raise ValueError(f"a part of shape {values.shape} does not fit the series")
    cdef const Py_ssize_t* chosen = NULL
    cdef Py_ssize_t row, t, work = 0
    if index is not None:
        index = index.copy()  # no other thread can edit it once it is checked
        chosen = indices(index, steps)
        for t in range(steps):
            if not 0 <= chosen[t] < count:
                raise ValueError(f"step {t} asks for value {chosen[t]} of {count}")

    room = np.empty(n + n * n + 1, np.intp)
    cdef Sparse matrix
    matrix.dense = NULL
    matrix.row_ends = indices(room, n + n * n + 1)
    matrix.columns = matrix.row_ends + n
    cdef const double* own
    cdef const double* dense
    with nogil:
        for row in range(groups * series):
            own = table + (row // series if owners > 1 else 0) * count * n * n
            for t in range(steps - 1):
                dense = own + (chosen[t] if chosen else t if count > 1 else 0) * n * n
                if dense != matrix.dense:
                    load(&matrix, dense, n)
                advance(&matrix, x + (row * steps + t) * n, n)
                work += n * n
                if work > WORK_BETWEEN_SIGNALS:
                    work = 0
                    with gil:
                        PyErr_CheckSignals()
