"""C twin of `_bank.py`, over `kernels/bank.c`."""

from libc.stddef cimport ptrdiff_t

from pybayes.wrappers._numpy cimport (
    copied, extent, indices, new_matrix, new_vector, readable, size_of, writable,
)

from numpy import empty_like

cdef extern from "bank.h" nogil:
    enum: PB_NO_MEMORY, PB_DONE

    ctypedef struct pb_stack:
        const double* values
        Py_ssize_t stride

    ctypedef struct pb_members:
        Py_ssize_t members, n
        const double* means
        const double* covs

    ctypedef struct pb_detections:
        Py_ssize_t count, j
        const double* ys
        const double* C
        pb_stack R

    ctypedef struct pb_bank_kernels:
        int predict(const pb_members*, pb_stack, pb_stack, double*, double*) noexcept nogil
        int distances(const pb_members*, const pb_detections*, double*) noexcept nogil
        int update(
            const pb_members*, const pb_detections*, const ptrdiff_t*, double*, double*, double*
        ) noexcept nogil

    const pb_bank_kernels* selected "PB_SELECT(pb_bank)"

cdef const pb_bank_kernels* kernels = selected


cdef pb_stack stack(object matrices, Py_ssize_t count, Py_ssize_t size) except *:
    if size_of(matrices) == size * size:
        return pb_stack(readable(matrices, -1), 0)
    return pb_stack(readable(matrices, count * size * size), size * size)


cdef pb_members members(object means, object covs) except *:
    cdef Py_ssize_t count = extent(means, 0), n = extent(means, 1)
    return pb_members(count, n, readable(means, count * n), readable(covs, count * n * n))


cdef pb_detections detections(ys, C, Py_ssize_t n, R, Py_ssize_t noises) except *:
    cdef Py_ssize_t count = extent(ys, 0), j = extent(ys, 1)
    return pb_detections(count, j, readable(ys, count * j), readable(C, j * n), stack(R, noises, j))


cdef bint is_done(int status) except -1:
    if status == PB_NO_MEMORY:
        raise MemoryError
    return status == PB_DONE


cpdef tuple predict(object means, object covs, object A, object Q):
    cdef pb_members bank = members(means, covs)
    cdef pb_stack transitions = stack(A, bank.members, bank.n)
    cdef pb_stack noises = stack(Q, bank.members, bank.n)
    new_means, new_covs = new_matrix(bank.members, bank.n), empty_like(covs)
    cdef double* x = writable(new_means, -1)
    cdef double* P = writable(new_covs, -1)
    with nogil:
        status = kernels.predict(&bank, transitions, noises, x, P)
    return (new_means, new_covs) if is_done(status) else None


cpdef object distances(object means, object covs, object C, object R, object ys):
    cdef pb_members bank = members(means, covs)
    cdef pb_detections seen = detections(ys, C, bank.n, R, bank.members)
    result = new_matrix(bank.members, seen.count)
    cdef double* out = writable(result, -1)
    with nogil:
        status = kernels.distances(&bank, &seen, out)
    return result if is_done(status) else None


cpdef tuple update(object means, object covs, object C, object R, object ys, object rows):
    means, covs = copied(means), copied(covs)
    cdef pb_members bank = members(means, covs)
    cdef pb_detections seen = detections(ys, C, bank.n, R, extent(ys, 0))
    cdef Py_ssize_t* chosen = indices(rows, seen.count)
    cdef Py_ssize_t i
    for i in range(seen.count):
        if not 0 <= chosen[i] < bank.members:
            raise ValueError("a kernel needs rows that are in the bank")
    scores = new_vector(seen.count)
    cdef double* x = writable(means, -1)
    cdef double* P = writable(covs, -1)
    cdef double* out = writable(scores, -1)
    with nogil:
        status = kernels.update(&bank, &seen, <ptrdiff_t*>chosen, x, P, out)
    return (means, covs, scores) if is_done(status) else None
