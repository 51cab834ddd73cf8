# cython: cdivision=True
"""C twin of `_random.py`; the generator is in `kernels/random.c`."""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport uint64_t
from libc.stdlib cimport free, malloc

from pybayes.wrappers._densities cimport RowsKernel, run_rows
from pybayes.wrappers._linalg cimport factor
from pybayes.wrappers._numpy cimport extent, new_matrix, readable, writable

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


cdef class _Source:
    """The C interface and the lock of a bit generator."""

    cdef object bit_generator, acquire, release
    cdef bitgen_t* bits

    def __cinit__(self, bit_generator):
        self.bit_generator = bit_generator
        self.bits = <bitgen_t*>PyCapsule_GetPointer(bit_generator.capsule, "BitGenerator")
        self.acquire, self.release = bit_generator.lock.acquire, bit_generator.lock.release


cdef _Source latest = None  # a filter passes the same generator at every step


cdef object drawn(
    RowsKernel kernel, Job* job, object rng, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t cost
):
    """Take a key of 128 bits from `rng`, and run the job into a new array."""
    global latest
    cdef _Source source = latest
    bit_generator = rng.bit_generator
    if source is None or source.bit_generator is not bit_generator:
        latest = source = _Source(bit_generator)
    source.acquire()  # another thread may be drawing from it without the GIL
    job.key[0] = source.bits.next_uint64(source.bits.state)
    job.key[1] = source.bits.next_uint64(source.bits.state)
    source.release()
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


cpdef object gamma(object rng, double shape, object scales, bint inverse):
    cdef Job job
    cdef Py_ssize_t rows = extent(scales, 0)
    if not 0 < shape <= 1e300:  # the rejection loop would never end
        raise ValueError(f"a gamma shape must lie in (0, 1e300], got {shape}")
    job.spreads, job.shape, job.inverse = readable(scales, rows), shape, inverse
    return drawn(kernels.gamma, &job, rng, rows, 1, 5)


cpdef object linear_gauss(object rng, object conds, object A, object b, object root):
    cdef Job job
    cdef Py_ssize_t rows = extent(conds, 0), m = extent(conds, 1), n = extent(b, 0)
    job.m, job.conds = m, readable(conds, rows * m)
    job.A, job.b, job.root = readable(A, n * m), readable(b, n), readable(root, n * n)
    return drawn(kernels.linear_gauss, &job, rng, rows, n, 2 * n + n * (n + m) // 8)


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


cpdef object gauss(object rng, object means, object covs):
    cdef Job job
    cdef Py_ssize_t rows = extent(means, 0), n = extent(means, 1)
    job.locations, job.spreads = readable(means, rows * n), readable(covs, rows * n * n)
    if n == 1:
        return drawn(kernels.scalar_gauss, &job, rng, rows, 1, 3)
    return drawn(general_gauss, &job, rng, rows, n, 8 * n * n)
