# cython: cdivision=True
"""C twin of `_random.py`; the generator is in `kernels/random.c`."""

from cpython.object cimport PyObject
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from pybayes.wrappers._densities cimport Normals, RowsKernel, run_rows
from pybayes.wrappers._linalg cimport factor
from pybayes.wrappers._numpy cimport extent, new_matrix, readable, writable

import numpy as np

cdef extern from "numpy/random/bitgen.h":
    ctypedef struct bitgen_t:
        void* state
        uint64_t (*next_uint64)(void* state) noexcept nogil

cdef extern from "random.h":
    ctypedef struct Job "pb_draw_job":
        uint64_t[2] key
        double* out
        Py_ssize_t n, m
        const double *conds
        const double *A
        const double *b
        const double *root
        const double *locations
        const double *spreads
        double shape
        bint inverse

    ctypedef struct Kernels "pb_random_table":
        RowsKernel uniforms, normals, linear_gauss, scalar_gauss, gamma

    const Kernels* select_kernels "PB_SELECT(pb_random)"

cdef const Kernels* kernels = select_kernels

# A filter notes its stream's position at every step, and `bit_generator.state` takes longer than a
# small step. But PCG64's own fields are plain numbers, so their bytes will do, if a trial agrees.
cdef object copyable = np.random.PCG64
cdef Py_ssize_t first_byte = np.random.BitGenerator.__basicsize__
cdef Py_ssize_t last_byte = copyable.__basicsize__


cpdef object position(object rng):
    bit_generator = rng.bit_generator
    if type(bit_generator) is not copyable:
        return bit_generator.state
    return (<char*><PyObject*>bit_generator)[first_byte:last_byte]


cpdef rewind(object rng, object place):
    bit_generator = rng.bit_generator
    if type(bit_generator) is not copyable:
        bit_generator.state = place
    elif len(<bytes?>place) == last_byte - first_byte:
        memcpy(<char*><PyObject*>bit_generator + first_byte, <char*>place, last_byte - first_byte)


cdef bint bytes_rewind() except -1:
    rng = np.random.default_rng(0)
    state, place = rng.bit_generator.state, position(rng)
    rng.random(3, np.float32)
    rewind(rng, place)
    return rng.bit_generator.state == state


if not bytes_rewind():
    copyable = None


cdef class _Source:
    """The C interface of a Generator, and the lock that it needs, if any."""

    cdef object rng, lock
    cdef bitgen_t* bits

    def __cinit__(self, rng):
        self.rng, bit_generator = rng, rng.bit_generator
        self.bits = <bitgen_t*>PyCapsule_GetPointer(bit_generator.capsule, "BitGenerator")
        # Another thread may be drawing without the GIL. A race would corrupt a generator with a
        # buffer, but any state of PCG64 is valid, and locking costs a tenth of a small step.
        self.lock = None if type(bit_generator) is copyable else bit_generator.lock


cdef _Source latest = None  # a filter passes the same generator at every step


cdef int take_keys(object rng, uint64_t* keys, Py_ssize_t count) except -1:
    global latest
    cdef _Source source = latest
    cdef Py_ssize_t i
    if source is None or source.rng is not rng:
        latest = source = _Source(rng)
    if source.lock is not None:
        source.lock.acquire()
    for i in range(2 * count):
        keys[i] = source.bits.next_uint64(source.bits.state)
    if source.lock is not None:
        source.lock.release()
    return 0


cdef object drawn(
    RowsKernel kernel, Job* job, object rng, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t cost
):
    """Run the job into a new array."""
    take_keys(rng, job.key, 1)
    result = new_matrix(rows, columns)
    job.out, job.n = writable(result, -1), columns
    run_rows(kernel, job, rows, cost)
    return result


cpdef object normals(object rng, Py_ssize_t rows, Py_ssize_t columns):
    cdef Job job
    return drawn(kernels.normals, &job, rng, rows, columns, 2 * columns)


cpdef object uniforms(object rng, Py_ssize_t rows, Py_ssize_t columns):
    cdef Job job
    return drawn(kernels.uniforms, &job, rng, rows, columns, columns)


cdef int draw_uniforms(const uint64_t* key, Py_ssize_t count, double* out) except -1 nogil:
    cdef Job job
    job.key[0], job.key[1], job.out, job.n = key[0], key[1], out, 1
    return run_rows(kernels.uniforms, &job, count, 1)


cpdef object gamma(object rng, double shape, object scales, bint inverse):
    cdef Job job
    cdef Py_ssize_t rows = extent(scales, 0)
    if not 0 < shape <= 1e300:  # the rejection loop would never end
        raise ValueError(f"a gamma shape must lie in (0, 1e300], got {shape}")
    job.spreads, job.shape, job.inverse = readable(scales, rows), shape, inverse
    return drawn(kernels.gamma, &job, rng, rows, 1, 5)


cdef int general_gauss(const void* task, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    cdef const Job* job = <const Job*>task
    cdef Py_ssize_t row, i, k, n = job.n
    cdef double* z
    cdef double total
    cdef double* root = <double*>malloc(n * n * sizeof(double))
    if not root:
        return -1
    kernels.normals(job, first, count)
    for row in range(first, first + count):
        factor(job.spreads + row * n * n, root, n)
        z = job.out + row * n
        for i in reversed(range(n)):  # backwards, since x[i] needs z[0] ... z[i]
            total = job.locations[row * n + i]
            for k in range(i + 1):
                total += root[k * n + i] * z[k]
            z[i] = total
    free(root)
    return 0


cdef int draw_normals(const uint64_t* key, const Normals* family, double* out) except -1 nogil:
    cdef Job job
    cdef Py_ssize_t rows = family.rows, n = family.n, m = family.m
    job.key[0], job.key[1], job.out, job.n, job.m = key[0], key[1], out, n, m
    if not family.covs:
        job.conds, job.A, job.b, job.root = family.conds, family.A, family.b, family.root
        return run_rows(kernels.linear_gauss, &job, rows, 2 * n + n * (n + m) // 8)
    job.locations, job.spreads = family.conds, family.covs
    if n == 1:
        return run_rows(kernels.scalar_gauss, &job, rows, 3)
    return run_rows(general_gauss, &job, rows, 8 * n * n)


cdef object one_of_each(Normals* family, object rng, object conds):
    cdef uint64_t[2] key
    family.rows = extent(conds, 0)
    family.conds = readable(conds, family.rows * family.m)
    result = new_matrix(family.rows, family.n)
    take_keys(rng, key, 1)
    draw_normals(key, family, writable(result, -1))
    return result


cpdef object linear_gauss(object rng, object conds, object A, object b, object root):
    cdef Normals family
    cdef Py_ssize_t m = extent(conds, 1), n = extent(b, 0)
    family.n, family.m, family.covs = n, m, NULL
    family.A, family.b, family.root = readable(A, n * m), readable(b, n), readable(root, n * n)
    return one_of_each(&family, rng, conds)


cpdef object gauss(object rng, object means, object covs):
    cdef Normals family
    family.n = family.m = extent(means, 1)
    family.covs = readable(covs, extent(means, 0) * family.n * family.n)
    return one_of_each(&family, rng, means)
