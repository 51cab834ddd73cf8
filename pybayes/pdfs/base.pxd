cimport pybayes._arrays as arrays
from pybayes._state cimport Saveable
from pybayes.pdfs.rv cimport RV, RVComp


cdef class CPdf(Saveable):
    cdef RV _rv, _cond_rv

    cpdef Py_ssize_t shape(self) except -1
    cpdef Py_ssize_t cond_shape(self) except -1
    cpdef mean(self, cond=*)
    cpdef variance(self, cond=*)
    cpdef double eval_log(self, x, cond=*) except? -1
    cpdef sample(self, cond=*)
    cpdef _set_rvs(self, shape, rv, cond_shape, cond_rv)
    cpdef _check_x(self, x)
    cpdef _check_cond(self, cond)


cdef class Pdf(CPdf):
    cpdef Py_ssize_t cond_shape(self) except -1
    cpdef _set_rv(self, shape, rv)
