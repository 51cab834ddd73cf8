# cython: cdivision=True, nonecheck=False
"""C twin of `_bootstrap.py`. It holds the GIL only to take random keys and to hear Ctrl-C."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, M_PI, isfinite, isnan, log, rint
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

cimport pybayes.wrappers._random as _random
cimport pybayes.wrappers._resampling as _resampling
from pybayes.wrappers._densities cimport Normals, are_above, normal_logs
from pybayes.wrappers._linalg cimport fault
from pybayes.wrappers._native cimport Native
from pybayes.wrappers._numpy cimport extent, new_matrix, new_vector, readable, size_of, writable

cdef enum:
    MOST_KEYS = 4096
    PARTICLES_BETWEEN_SIGNALS = 1 << 20


@cython.final
cdef class _Density:
    """One normal density for each particle, and room to work it out."""

    cdef Normals normals
    cdef Native f, g
    cdef list arrays
    cdef Py_ssize_t states, width, angle_count
    cdef const double* angles
    cdef double *conds
    cdef double *means
    cdef double *covs

    def __cinit__(self, tuple parts, Py_ssize_t count, Py_ssize_t states):
        self.width, self.f, self.g, A, b, root, angles = parts
        cdef Py_ssize_t n = extent(b, 0), m = self.width if self.f is None else n
        self.arrays, self.states, self.angle_count = [parts], states, size_of(angles)
        self.angles = readable(angles, self.angle_count)
        self.conds, self.means = self.room(count * self.width), self.room(count * m)
        self.covs = NULL if self.g is None else self.room((count + 2) * n * n)
        self.normals = Normals(
            count, n, m, m, NULL, readable(A, n * m), readable(b, n), readable(root, n * n), self.covs
        )

    cdef double* room(self, Py_ssize_t size) except NULL:
        self.arrays.append(new_vector(size))
        return writable(self.arrays[-1], size)

    cdef int lay_out(self, const double* points, const double* cond, double* out) except -1 nogil:
        cdef Py_ssize_t count = self.normals.rows, k = self.width - self.states
        if k:
            return _resampling.join_into(count, points, self.states, cond, k, True, out)
        memcpy(out, points, count * self.states * sizeof(double))
        return 0

    cdef bint apply(
        self, Native function, const double* points, const double* cond, double* out, Py_ssize_t m
    ) except -1 nogil:
        cdef Py_ssize_t count = self.normals.rows, given = count * self.width
        self.lay_out(points, cond, self.conds)
        if not function.vectorized or max(given, count * m) > INT_MAX:
            return not function.call(self.conds, count, self.width, NULL, 0, out, m, True)
        # These conditions are a copy already, which the function may spoil.
        return not function.function(
            self.conds, <int>given, NULL, 0, out, <int>(count * m), function.data
        )

    cdef bint condition(self, const double* points, const double* cond) except -1 nogil:
        """Work out the parameters, and tell whether the functions gave any."""
        cdef Py_ssize_t i, count = self.normals.rows, n = self.normals.n
        self.normals.conds = self.means
        if self.f is None:
            if self.width > self.states or self.angle_count:
                self.lay_out(points, cond, self.means)
            else:
                self.normals.conds = points
            return True
        if not self.apply(self.f, points, cond, self.means, n):
            return False
        if self.g is None:
            return True
        if not self.apply(self.g, points, cond, self.covs, n * n):
            return False
        if n == 1 and are_above(self.covs, count, 0):
            return True
        for i in range(count):
            if fault(self.covs + i * n * n, self.covs + count * n * n, n):
                return False
        return are_above(self.covs, count * n * n, -INFINITY)

    cdef bint score(self, const double* y, double* logs) except -1 nogil:
        cdef Py_ssize_t i, k, column, count = self.normals.rows, n = self.normals.n
        cdef double* mean
        if self.f is not None and not are_above(self.means, count * n, -INFINITY):
            return False
        for k in range(self.angle_count):
            column = <Py_ssize_t>self.angles[k]
            for i in range(count):
                mean = self.means + i * n + column
                mean[0] += 2 * M_PI * rint((y[column] - mean[0]) / (2 * M_PI))
        normal_logs(&self.normals, y, 0, logs)
        return True


@cython.final
cdef class _Sweep:
    cdef _Density transition, sensor
    cdef object rng
    cdef Py_ssize_t count, n, steps_left, keys_left
    cdef int scheme
    cdef double threshold
    cdef bint equal  # whether the weights are, so that `log_weights` mean nothing
    cdef double *points
    cdef double *moved
    cdef double *log_weights
    cdef double *logs
    cdef double *weights
    cdef Py_ssize_t* index
    cdef const uint64_t* key
    cdef uint64_t[2 * MOST_KEYS] keys

    cdef const uint64_t* next_key(self) except NULL nogil:
        """Only keys that will surely be used are taken, so the stream ends where steps leave it."""
        cdef Py_ssize_t between_signals = 1 + PARTICLES_BETWEEN_SIGNALS // self.count
        if not self.keys_left:
            self.key, self.keys_left = self.keys, min(self.steps_left, MOST_KEYS, between_signals)
            with gil:
                PyErr_CheckSignals()
                _random.take_keys(self.rng, self.keys, self.keys_left)
        self.key, self.keys_left = self.key + 2, self.keys_left - 1
        return self.key - 2

    cdef bint step(
        self, const double* y, const double* cond, double* mean, double* cov, double* evidence,
        double* effective,
    ) except -1 nogil:
        """Move, weigh and resample as the engine does; tell whether all went well."""
        cdef Py_ssize_t i, count = self.count
        cdef double shift = 0
        cdef bint observed = not isnan(y[0])
        if not self.transition.condition(self.points, cond):
            return False
        _random.draw_normals(self.next_key(), &self.transition.normals, self.moved)
        if not are_above(self.moved, count * self.n, -INFINITY):
            return False

        if not observed:
            for i in range(count):
                self.logs[i] = 0
        elif not (self.sensor.condition(self.moved, cond) and self.sensor.score(y, self.logs)):
            return False
        cdef const double* priors = NULL if self.equal else self.log_weights
        cdef double total = _resampling.weigh_into(count, self.logs, priors, self.weights, effective)
        if not isfinite(total):
            return False
        evidence[0] = total if observed else 0
        _resampling.moments_into(count, self.weights, self.moved, self.n, mean, cov)

        cdef bint weighted = observed or not self.equal
        if weighted and (self.threshold == 1 or effective[0] < self.threshold * count):
            _resampling.ancestors_into(
                count, self.weights, self.scheme, self.next_key(), self.logs, self.index
            )
            _resampling.take_into(count, self.index, self.moved, count, self.n, self.points)
            self.equal = True
            return True
        memcpy(self.points, self.moved, count * self.n * sizeof(double))
        if observed:
            shift = total + (log(count) if self.equal else 0)
            for i in range(count):
                self.log_weights[i] = self.logs[i] - shift
            self.equal = False
        return True


cdef Py_ssize_t plain_end(
    const double* ys, Py_ssize_t first, Py_ssize_t steps, Py_ssize_t j
) noexcept nogil:
    """The first step from `first` on that is partly missing, or the last."""
    cdef Py_ssize_t t, i
    for t in range(first, steps - 1):
        for i in range(1, j):
            if (not isnan(ys[t * j + i])) != (not isnan(ys[t * j])):
                return t
    return steps - 1


cpdef tuple sweep(
    tuple transition, tuple sensor, points, log_weights, ys, conds, Py_ssize_t first, int scheme,
    double threshold, rng, tuple out,
):
    cdef Py_ssize_t t, count = extent(points, 0), n = extent(points, 1)
    cdef Py_ssize_t steps = extent(ys, 0), j = extent(ys, 1)
    cdef Py_ssize_t k = 0 if conds is None else extent(conds, 1)
    cdef const double* y = readable(ys, steps * j)
    cdef const double* u = readable(conds, steps * k) if k else y
    cdef Py_ssize_t end = plain_end(y, first, steps, j)
    if end <= first:
        return first, points, log_weights

    cdef _Sweep run = _Sweep()
    run.transition, run.sensor = _Density(transition, count, n), _Density(sensor, count, n)
    if run.transition.normals.n != n or run.sensor.normals.n != j or not (
        run.transition.width in (n, n + k) and run.sensor.width in (n, n + k)
    ):
        raise ValueError("a kernel was given densities that do not fit the cloud and the series")
    run.rng, run.count, run.n, run.scheme, run.threshold = rng, count, n, scheme, threshold
    run.equal, cloud, logs = log_weights is None, new_matrix(count, n), new_vector(count)
    run.points, run.log_weights = writable(cloud, -1), writable(logs, -1)
    memcpy(run.points, readable(points, count * n), count * n * sizeof(double))
    if not run.equal:
        memcpy(run.log_weights, readable(log_weights, count), count * sizeof(double))
    run.moved, run.logs = run.sensor.room(count * n), run.sensor.room(count + 4)
    run.weights, run.index = run.sensor.room(count), <Py_ssize_t*>run.sensor.room(count)

    cdef double* means = writable(out[0], steps * n)
    cdef double* covs = writable(out[1], steps * n * n)
    cdef double* evidences = writable(out[2], steps)
    cdef double* sizes = writable(out[3], steps)
    with nogil:
        for t in range(first, end):
            run.steps_left = end - t
            if not run.step(
                y + t * j, u + t * k, means + t * n, covs + t * n * n, evidences + t, sizes + t
            ):
                end = -1
                break
    return end, cloud, None if run.equal else logs
