"""C twin of `_numpy.py`, and the checked way to an array's address."""

cimport cython
cimport numpy as cnp
from cpython.buffer cimport PyBuffer_FillInfo
from cpython.exc cimport PyErr_CheckSignals
from cpython.object cimport PyObject, PyTypeObject
from libc.math cimport INFINITY, fabs
from libc.string cimport memcmp, memcpy

import numpy as np

cnp.import_array()

cdef extern from "Python.h":
    Py_ssize_t Py_REFCNT(PyObject* value)
    PyObject* _PyType_Lookup(PyTypeObject* cls, object name)
    object PyObject_GenericGetDict(object instance, void* context)

cdef extern from "dispatch.h":
    bint pb_use_avx2()
    bint pb_use_avx512()

cdef extern from "arrays.h":
    bint pb_has_floats(PyObject* value)
    bint pb_is_dense(PyObject* value)
    bint pb_same_shape(PyObject* first, PyObject* second)
    bint pb_plainly_same(PyObject* array, PyObject* snapshot, Py_ssize_t count)
    bint pb_refill(PyObject* array, const double* values, Py_ssize_t count)
    bint pb_all_finite(const double* values, Py_ssize_t count)
    void pb_subtract(double* values, Py_ssize_t count, double number)
    Py_ssize_t pb_count(PyObject* array)
    double* pb_data(PyObject* array)
    object pb_copy_into(PyObject* array, PyObject* owner, double* memory)

cdef enum:
    FEW = 16
    BLOCK = 56  # the most that Python's quick allocator takes


def vector_path():
    return "avx512" if pb_use_avx512() else "avx2" if pb_use_avx2() else "generic"


cpdef bint is_floats(object value) noexcept:
    return pb_has_floats(<PyObject*>value)


cdef inline bint is_dense(object value) noexcept:
    return pb_is_dense(<PyObject*>value)


cdef inline Py_ssize_t count(object array) noexcept:
    return pb_count(<PyObject*>array)


cdef inline double* address(object array) noexcept:
    return pb_data(<PyObject*>array)


cpdef bint is_vector(object value, Py_ssize_t size) noexcept:
    return (
        is_dense(value)
        and cnp.PyArray_NDIM(<cnp.ndarray>value) == 1
        and cnp.PyArray_DIM(<cnp.ndarray>value, 0) == size
    )


cpdef bint has_shape(object array, tuple shape) except -1:
    cdef int axis
    if not cnp.PyArray_Check(array):
        array = np.asarray(array)
    if cnp.PyArray_NDIM(<cnp.ndarray>array) != len(shape):
        return False
    for axis in range(len(shape)):
        wanted = shape[axis]
        if not isinstance(wanted, str) and wanted != cnp.PyArray_DIM(<cnp.ndarray>array, axis):
            return False
    return True


cpdef object contiguous(object array):
    return array if is_dense(array) else array.copy()


@cython.final
cdef class _Numbers:
    """The memory of several small arrays. NumPy's own allocator costs more than a Kalman step."""

    cdef double values[BLOCK]
    cdef Py_ssize_t used

    def __getbuffer__(self, Py_buffer* view, int flags):
        PyBuffer_FillInfo(view, self, self.values, sizeof(self.values), False, flags)


cdef _Numbers block = _Numbers()


cdef object owning_copy(object array):
    cdef cnp.ndarray source = <cnp.ndarray>array
    copy = cnp.PyArray_SimpleNew(cnp.PyArray_NDIM(source), cnp.PyArray_DIMS(source), cnp.NPY_DOUBLE)
    memcpy(address(copy), address(array), count(array) * sizeof(double))
    return copy


cpdef object copied(object array):
    global block
    if not is_dense(array):
        return array.copy()
    cdef Py_ssize_t size = count(array)
    if size > FEW:
        return owning_copy(array)
    if Py_REFCNT(<PyObject*>block) == 1:
        block.used = 0
    elif block.used + size > BLOCK:
        block = _Numbers.__new__(_Numbers)
    block.used += size
    return pb_copy_into(<PyObject*>array, <PyObject*>block, block.values + block.used - size)


cpdef object new_vector(Py_ssize_t size):
    cdef cnp.npy_intp shape = size
    return cnp.PyArray_SimpleNew(1, &shape, cnp.NPY_DOUBLE)


cpdef object shaped(object value, Py_ssize_t rows, tuple shape):
    cdef cnp.npy_intp[4] lengths
    cdef cnp.PyArray_Dims wanted
    cdef int axis, given
    if not is_dense(value) or len(shape) > 3:
        return None
    given, wanted.len, wanted.ptr = cnp.PyArray_NDIM(<cnp.ndarray>value), len(shape) + 1, lengths
    if not 0 < given <= wanted.len:
        return None
    for axis in range(wanted.len):
        lengths[axis] = shape[axis - 1] if axis else rows
        if lengths[axis] != (cnp.PyArray_DIM(<cnp.ndarray>value, axis) if axis < given else 1):
            return None
    if given == wanted.len:
        return value
    return cnp.PyArray_Newshape(<cnp.ndarray>value, &wanted, cnp.NPY_CORDER)


cpdef subtract(object array, double number):
    cdef double* data = writable(array, -1)
    pb_subtract(data, count(array), number)


cdef Py_ssize_t extent(object array, int axis) except -1:
    """The length of an axis; negative axes count from the last."""
    if not cnp.PyArray_Check(array):
        raise TypeError(f"a kernel needs an array, got {type(array).__name__}")
    cdef int ndim = cnp.PyArray_NDIM(<cnp.ndarray>array)
    if not -ndim <= axis < ndim:
        raise ValueError(f"a kernel needs axis {axis} of an array of shape {array.shape}")
    return cnp.PyArray_DIM(<cnp.ndarray>array, axis if axis >= 0 else axis + ndim)


cdef Py_ssize_t size_of(object array) except -1:
    """How many numbers a contiguous float64 array holds."""
    readable(array, -1)
    return count(array)


cdef const double* readable(object array, Py_ssize_t size) except NULL:
    """The address of a contiguous float64 array of `size` numbers; any size if negative."""
    if not is_dense(array):
        raise TypeError("a kernel needs a contiguous float64 array")
    if size >= 0 and count(array) != size:
        raise ValueError(f"a kernel needs {size} numbers, got shape {array.shape}")
    return address(array)


cdef double* writable(object array, Py_ssize_t size) except NULL:
    cdef const double* data = readable(array, size)
    if not cnp.PyArray_ISWRITEABLE(<cnp.ndarray>array):
        raise ValueError("a kernel needs a writable array")
    return <double*>data


cdef Py_ssize_t* indices(object array, Py_ssize_t size) except NULL:
    """The address of a contiguous intp array of `size` numbers, whose values are not checked."""
    if not (
        cnp.PyArray_CheckExact(array)
        and cnp.PyArray_EquivTypenums(cnp.PyArray_TYPE(<cnp.ndarray>array), cnp.NPY_INTP)
        and cnp.PyArray_ISCARRAY_RO(<cnp.ndarray>array)
        and count(array) == size
    ):
        raise TypeError(f"a kernel needs a contiguous intp array of {size} numbers")
    return <Py_ssize_t*>cnp.PyArray_DATA(<cnp.ndarray>array)


cdef object new_matrix(Py_ssize_t rows, Py_ssize_t columns):
    cdef cnp.npy_intp[2] shape = [rows, columns]
    return cnp.PyArray_SimpleNew(2, shape, cnp.NPY_DOUBLE)


cpdef bint all_finite(object array) except -1:
    cdef const double* data = readable(array, -1)
    return pb_all_finite(data, count(array))


cpdef bint any_infinite(object array) except -1:
    cdef const double* data = readable(array, -1)
    cdef Py_ssize_t i
    cdef bint found = False
    for i in range(count(array)):
        found |= fabs(data[i]) == INFINITY
    return found


cpdef bint same(object first, object second) except -1:
    if not (is_dense(first) and is_dense(second)):
        return first.shape == second.shape and first.tobytes() == second.tobytes()
    return pb_same_shape(<PyObject*>first, <PyObject*>second) and not memcmp(
        address(first), address(second), count(first) * sizeof(double)
    )


cpdef dict own_attributes(object instance):
    return PyObject_GenericGetDict(instance, NULL)


cpdef object class_attribute(object cls, str name):
    if not isinstance(cls, type):
        raise TypeError(f"expected a class, got {cls!r}")
    cdef PyObject* found = _PyType_Lookup(<PyTypeObject*>cls, name)
    return None if found == NULL else <object>found


cpdef check_signals():
    PyErr_CheckSignals()


cdef class Tracked:
    @property
    def array(self):
        if self.lent is None and self.size:
            self.lent = owning_copy(self.snapshot)
        return self.snapshot if self.lent is None else self.lent

    cpdef track(self, object array, object snapshot):
        readable(snapshot, -1)
        self.lent, self.snapshot, self.size = array, snapshot, count(snapshot)

    cpdef bint edited(self) except -1:
        if self.lent is None:
            return False
        if self.size and pb_plainly_same(<PyObject*>self.lent, <PyObject*>self.snapshot, self.size):
            return False
        return not same(self.lent, self.snapshot)

    cpdef object plain_copy(self, object value):
        """A small snapshot takes turns with a spare one, so that assigning allocates nothing."""
        if not (
            self.size and is_dense(value)
            and pb_same_shape(<PyObject*>value, <PyObject*>self.snapshot)
            and pb_all_finite(address(value), self.size)
        ):
            return None
        if self.size > 4 * FEW:
            return owning_copy(value)
        reusable = (
            self.spare is not None and pb_same_shape(<PyObject*>self.spare, <PyObject*>value)
            and pb_refill(<PyObject*>self.spare, address(value), self.size)
        )
        copy, self.spare = self.spare if reusable else owning_copy(value), self.snapshot
        return copy

    cpdef overwrite(self, object value):
        value = contiguous(value)
        cdef const double* numbers = readable(value, -1)
        self.overwrite_from(numbers, count(value))

    cdef int overwrite_from(self, const double* value, Py_ssize_t size) except -1:
        if size != self.size or size == 0:
            raise ValueError(f"cannot overwrite {self.size} numbers with {size}")
        if not pb_refill(<PyObject*>self.snapshot, value, size):
            fresh = owning_copy(self.snapshot)
            memcpy(address(fresh), value, size * sizeof(double))
            self.snapshot = fresh
        self.lent = None
        return 0
