/* Questions about ndarrays that a filter's step asks a dozen times, so each is a few instructions.
 */
#ifndef PB_ARRAYS_H
#define PB_ARRAYS_H

#include <numpy/arrayobject.h>

/* These two take any object. */
static inline int pb_has_floats(PyObject *value)
{
    PyArrayObject *array = (PyArrayObject *)value;
    return PyArray_CheckExact(value) && PyArray_TYPE(array) == NPY_DOUBLE
           && PyArray_ISNOTSWAPPED(array);
}

static inline int pb_is_dense(PyObject *value)
{
    return pb_has_floats(value) && PyArray_CHKFLAGS((PyArrayObject *)value, NPY_ARRAY_CARRAY_RO);
}

static inline double *pb_data(PyObject *array) { return PyArray_DATA((PyArrayObject *)array); }

static inline Py_ssize_t pb_count(PyObject *array)
{
    Py_ssize_t count = 1;
    for (int axis = PyArray_NDIM((PyArrayObject *)array); axis--;)
        count *= PyArray_DIM((PyArrayObject *)array, axis);
    return count;
}

static inline int pb_same_shape(PyObject *first, PyObject *second)
{
    int axis = PyArray_NDIM((PyArrayObject *)first);
    if (axis != PyArray_NDIM((PyArrayObject *)second))
        return 0;
    while (axis--)
        if (PyArray_DIM((PyArrayObject *)first, axis) != PyArray_DIM((PyArrayObject *)second, axis))
            return 0;
    return 1;
}

/* Whether one reference alone can see this memory, so that reusing it surprises nobody. */
static inline int pb_is_private(PyObject *array)
{
    return Py_REFCNT(array) == 1
           && PyArray_CHKFLAGS((PyArrayObject *)array, NPY_ARRAY_CARRAY | NPY_ARRAY_OWNDATA);
}

#endif
