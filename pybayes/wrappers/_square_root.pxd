from pybayes.wrappers._kalman cimport Stepper


cdef class RootStepper(Stepper):
    cdef public object root

    cdef int run_job(self) except -1
