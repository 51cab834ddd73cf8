cimport cython

cimport pybayes.statespace.arguments as arguments
cimport pybayes.statespace.filtering as filtering
cimport pybayes.statespace.systems as systems
from pybayes._core.state cimport Saveable
from pybayes.statespace.arguments cimport Data, Layout, Selection, Steps
from pybayes.statespace.filtering cimport ForwardFilter

cdef dict _OPTIONS


cdef class LinearGaussianStateSpaceModel(Saveable):
    cdef readonly dict _parameters
    cdef dict _values
    cdef tuple _batch
    cdef object _flat
    cdef readonly object _mask, _own, _start, _system

    @cython.locals(given=dict, shapes=dict)
    cdef _construct(self, dict parameters, dict options)
    cdef _read(self)
    cdef _matrices(self, Steps steps)
    cpdef bint _varies(self) except -1
    cdef _default_start(self)
    cdef _read_prior(self, prior)
    cpdef bint _has_gaussian_prior(self) except -1
    cdef dict _batch_shapes(self, system)
    cpdef _window(self, first, count)
    cpdef Data _data(self, value, mask, str name, tuple draws)
    cdef _flattened(self, tuple batch)
    cdef ForwardFilter _filter(self, Data data)
    cdef _filter_series(self, Data data)

    @cython.locals(data=Data, fields=list, results=list)
    cpdef forward_filter(self, x, mask=*, final_step_only=*)
    @cython.locals(data=Data)
    cpdef posterior_marginals(self, x, mask=*)
    @cython.locals(data=Data)
    cpdef forecast(self, y, num_steps, mask=*)
