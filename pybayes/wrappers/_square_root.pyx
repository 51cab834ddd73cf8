"""C twin of `_square_root.py`: the jobs of `_kalman.pyx`, done by `kernels/square_root.c`."""

from libc.string cimport memcpy

from pybayes.wrappers._kalman cimport Stepper, _Workspace, describe_sweep
from pybayes.wrappers._linalg cimport cholesky
from pybayes.wrappers._numpy cimport extent, new_matrix, readable, writable

cdef extern from "square_root.h" nogil:
    ctypedef struct pb_job:
        Py_ssize_t groups, steps

    ctypedef struct pb_workspace

    ctypedef struct pb_square_root_kernels:
        int sweep(pb_workspace*, const pb_job*, double* roots, double* links) except 1 nogil

    const pb_square_root_kernels* selected "PB_SELECT(pb_square_root)"

cdef const pb_square_root_kernels* kernels = selected


def sweep(system, ys, mean, cov, out, bint predict_first, bint smooth):
    root = cholesky(0.5 * (cov + cov.swapaxes(1, 2)))
    sweep_roots(system, ys, mean, root, out, predict_first, smooth)


def sweep_roots(system, ys, mean, root, out, bint predict_first, bint smooth):
    cdef pb_job job
    cdef Py_ssize_t j = extent(ys, 3), columns = extent(mean, 1), n = extent(mean, 2)
    cdef _Workspace workspace = _Workspace(n, j, columns)
    held = describe_sweep(&job, system, ys, mean, root, out, predict_first, smooth)
    cdef double* roots = writable(root, job.groups * n * n)
    cdef double* links = NULL
    if smooth:
        room = new_matrix(job.steps, n * (2 * n + columns))
        links = writable(room, -1)
    with nogil:
        kernels.sweep(<pb_workspace*>workspace.layout, &job, roots, links)


cdef class RootStepper(Stepper):
    cdef int run_job(self) except -1:
        cdef Py_ssize_t size = self.n * self.n
        root = new_matrix(self.n, self.n)
        cdef double* entries = writable(root, size)
        memcpy(entries, readable(self.root, size), size * sizeof(double))
        self.root = root
        return kernels.sweep(<pb_workspace*>self.workspace.layout, <pb_job*>self.job, entries, NULL)
