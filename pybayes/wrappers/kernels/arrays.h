/* Questions about ndarrays that a filter's step asks a dozen times, so each is a few instructions.
 */
#ifndef PB_ARRAYS_H
#define PB_ARRAYS_H

#include <numpy/arrayobject.h>
#include <stdint.h>
#include <string.h>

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

/* A copy of a dense array in `memory`, which lives as long as `owner`. NULL on error. */
static inline PyObject *pb_copy_into(PyObject *array, PyObject *owner, double *memory)
{
    PyArrayObject *source = (PyArrayObject *)array;
    memcpy(memory, pb_data(array), pb_count(array) * sizeof(double));
    Py_INCREF(owner); /* first, since making an array may run other code */
    Py_INCREF(PyArray_DESCR(source));
    PyObject *copy = PyArray_NewFromDescr(&PyArray_Type, PyArray_DESCR(source), PyArray_NDIM(source),
                                          PyArray_DIMS(source), NULL, memory, NPY_ARRAY_CARRAY, NULL);
    if (!copy)
        Py_DECREF(owner);
    else if (PyArray_SetBaseObject((PyArrayObject *)copy, owner) < 0)
        Py_CLEAR(copy);
    return copy;
}

/* Write an array's `count` numbers, if one reference alone can see them: that surprises nobody. */
static inline int pb_refill(PyObject *array, const double *values, Py_ssize_t count)
{
    if (Py_REFCNT(array) != 1
        || !PyArray_CHKFLAGS((PyArrayObject *)array, NPY_ARRAY_CARRAY | NPY_ARRAY_OWNDATA))
        return 0;
    double *to = pb_data(array);
    /* In pairs, which keeps the compiler from calling memcpy for a few numbers. */
    for (Py_ssize_t i = 0; i + 1 < count; i += 2) {
        double pair[2] = {values[i], values[i + 1]};
        memcpy(to + i, pair, sizeof pair);
    }
    to[count - 1] = values[count - 1];
    return 1;
}

static inline uint64_t pb_differing_bits(const double *first, const double *second)
{
    uint64_t a, b;
    memcpy(&a, first, sizeof a);
    memcpy(&b, second, sizeof b);
    return a ^ b;
}

/* For the few numbers of a small filter, a call of memcmp costs more than the comparison. */
static inline int pb_same_bits(const double *first, const double *second, Py_ssize_t count)
{
    if (count > 36 || count % 4)
        return memcmp(first, second, count * sizeof(double)) == 0;
    uint64_t differences = 0;
    for (const double *end = first + count; first < end; first += 4, second += 4)
        differences |= pb_differing_bits(first, second) | pb_differing_bits(first + 1, second + 1)
                       | pb_differing_bits(first + 2, second + 2)
                       | pb_differing_bits(first + 3, second + 3);
    return !differences;
}

/* Whether a snapshot's `count` numbers are still those of its array, which is laid out alike. */
static inline int pb_plainly_same(PyObject *array, PyObject *snapshot, Py_ssize_t count)
{
    return Py_TYPE(array) == Py_TYPE(snapshot) && PyArray_IS_C_CONTIGUOUS((PyArrayObject *)array)
           && PyArray_DESCR((PyArrayObject *)array) == PyArray_DESCR((PyArrayObject *)snapshot)
           && pb_same_shape(array, snapshot)
           && pb_same_bits(pb_data(array), pb_data(snapshot), count);
}

/* In fours, which even -O2 turns into vector instructions. */
static inline void pb_subtract(double *values, Py_ssize_t count, double number)
{
    Py_ssize_t i = 0;
    for (; i + 4 <= count; i += 4)
        for (int lane = 0; lane < 4; lane++)
            values[i + lane] -= number;
    for (; i < count; i++)
        values[i] -= number;
}

/* x * 0 is NaN exactly when x is not finite. */
static inline int pb_all_finite(const double *values, Py_ssize_t count)
{
    double sums[4] = {0, 0, 0, 0};
    Py_ssize_t i = 0;
    for (; i + 4 <= count; i += 4)
        for (int lane = 0; lane < 4; lane++)
            sums[lane] += values[i + lane] * 0;
    double sum = (sums[0] + sums[2]) + (sums[1] + sums[3]);
    for (; i < count; i++)
        sum += values[i] * 0;
    return sum == 0;
}

#endif
