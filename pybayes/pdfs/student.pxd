cimport pybayes.pdfs._rows as rows
cimport pybayes.wrappers._densities as _densities
cimport pybayes.wrappers._random as _random
from pybayes._core.state cimport TrackedCovariance, TrackedArray
from pybayes.pdfs.gauss cimport AbstractGaussPdf


cdef class StudentTPdf(AbstractGaussPdf):
    cdef public object dof

    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cdef _draws(self, Py_ssize_t count, rng)
    cdef _logs(self, xs)
    cdef _part_logs(self, xs)
