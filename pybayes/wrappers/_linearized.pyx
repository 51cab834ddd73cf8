# cython: cdivision=True, nonecheck=False
"""C twin of `_linearized.py`, which gives the reasons. With no Python callback it needs no GIL."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cpython.object cimport PyObject
from cpython.time cimport monotonic
from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport INFINITY, M_PI, NAN, cbrt, fabs, isnan, sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from pybayes.wrappers._kalman cimport _Workspace
from pybayes.wrappers._linalg cimport factor, fault
from pybayes.wrappers._native cimport Native
from pybayes.wrappers._nonlinear cimport (
    Angles, add_outer, add_scaled, angles_among, merge_into, mirror, mixing_weights_into,
    reweigh_in_place, within_a_turn, wrap,
)
from pybayes.wrappers._numpy cimport (
    extent, indices, new_matrix, new_vector, readable, size_of, writable,
)

from pybayes._core.threads import check_abandoned

ctypedef double* Doubles
ctypedef const double* Constants
ctypedef PyObject* Object

cdef extern from "tolerances.h":
    const double PB_ON_SUPPORT, PB_SUSPECT

cdef extern from "arrays.h" nogil:
    bint finite "pb_all_finite"(const double* values, Py_ssize_t count)

cdef extern from "kalman.h":
    ctypedef struct pb_part:
        const double* values

    ctypedef enum pb_order:
        PB_PREDICT_FIRST, PB_PREDICT_NEVER

    ctypedef struct pb_job:
        Py_ssize_t groups, series, steps, reported
        pb_order order
        pb_part A, Q, C, R
        Constants ys, prior_mean, prior_cov
        Doubles mean, cov, log_likelihood, log_norm, observation_covs

cdef enum:
    IS_DONE, IS_IMPOSSIBLE, IS_OVERFLOW

DONE, IMPOSSIBLE, OVERFLOW = IS_DONE, IS_IMPOSSIBLE, IS_OVERFLOW

cdef double ROUNDING = 4 * DBL_EPSILON, LONGEST = 1e-2, SHORTEST = 1e-10, WIDEST = 4
cdef double PATIENCE = 0.05  # seconds between two looks for Ctrl-C

cdef struct Term:
    const double* matrices  # NULL for a call, and for an absent Jacobian
    Py_ssize_t size, stride
    Object callback, native
    bint conditioned, is_noise

cdef struct Half:
    Term function, jacobian, noise
    Angles angles
    Py_ssize_t size
    Doubles value, J, V  # where its line goes

cdef struct Output:  # one output's entries of `_Differences`, and its state in `_tangent`
    double rise, bend, largest, precision, error
    bint pending

cdef struct Work:
    Py_ssize_t n, j, k, step
    const double* cond
    Angles angles
    bint unscented
    double spread, beta, scale, log_likelihood, log_norm
    Doubles mean, cov, A, Q, y, y_mean, y_cov, C, R, residual, correction
    Doubles next_mean, next_cov, zero, unit, missing, root, points, values, rises, bends
    Half transition, sensor
    Output* outputs
    PyObject* kalman
    pb_job job

cdef struct Record:
    const double* limits
    Doubles means, covs, log_likelihoods, rejected
    Doubles predicted, A, Q, C, R, residuals, corrections


cdef inline void copy(double* to, const double* source, Py_ssize_t size) noexcept nogil:
    memcpy(to, source, size * sizeof(double))


cdef object as_rows(const double* values, Py_ssize_t count, Py_ssize_t size):
    rows = new_matrix(count, size)
    copy(writable(rows, -1), values, count * size)
    return rows


cdef int call_python(
    Work* w, Term* term, const double* xs, Py_ssize_t count, double* out, bint probing, int status
) except -1 with gil:
    """Call a Python function, or have its callback explain the `status` of a native one."""
    callback, rows, cond = <object>term.callback, as_rows(xs, count, w.n), None
    if term.conditioned:
        cond = new_vector(w.k)
        copy(writable(cond, -1), w.cond, w.k)
    if probing:
        values = callback.probe(rows, cond)
        if values is None:
            return False
    elif term.native:
        values = callback.refuse(status, rows, cond, as_rows(out, count, term.size))
    else:
        values = callback.values(rows, cond)
    copy(out, readable(values, count * term.size), count * term.size)
    return True


cdef int call(
    Work* w, Term* term, const double* xs, Py_ssize_t count, double* out, bint probing
) except -1 nogil:
    """Fill `out` with finite values, or raise; if `probing`, return False rather than raise."""
    cdef int status = 0
    if term.native:
        status = (<Native>term.native).call(
            xs, count, w.n, w.cond, w.k if term.conditioned else 0, out, term.size, probing
        )
        if not status and finite(out, count * term.size):
            if not (term.is_noise and fault(out, w.values, <Py_ssize_t>sqrt(term.size))):
                return True
        elif probing:
            return False
    return call_python(w, term, xs, count, out, probing, status)


cdef int matrix(Work* w, Term* term, double* out) except -1 nogil:
    if term.matrices == NULL:
        return call(w, term, w.mean, 1, out, False)
    copy(out, term.matrices + w.step * term.stride, term.size)
    return True


cdef inline bint is_angle(Py_ssize_t i, Angles angles) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(angles.count):
        if angles.at[k] == i:
            return True
    return False


cdef int differences(Work* w, Half* half, double spread, bint probing) except -1 nogil:
    """Fill `rises`, `bends` and `outputs` from points `spread` times each row of `root` away."""
    cdef Py_ssize_t a, i, n = w.n, m = half.size
    cdef Doubles X = w.points, Y = w.values, rises = w.rises, bends = w.bends
    cdef Constants mean = w.mean, root = w.root
    cdef double centre, offset, up, down, largest, floor, rise, bend
    cdef int64_t bits, more
    cdef bint angular
    cdef Output* out
    for i in range(n):
        X[i] = centre = mean[i]
        for a in range(n):
            offset = spread * root[a * n + i]
            X[(1 + a) * n + i], X[(1 + n + a) * n + i] = centre + offset, centre - offset
    if not call(w, &half.function, X, 2 * n + 1, Y, probing):
        return False
    for i in range(m):
        largest, bits, rise, bend = 0, <int64_t>1 << 52, 0, 0
        for a in range(2 * n + 1):
            memcpy(&more, Y + a * m + i, sizeof(double))
            largest, bits = max(largest, fabs(Y[a * m + i])), bits | more
        centre, floor, angular = Y[i], ROUNDING * largest, is_angle(i, half.angles)
        for a in range(n):
            up, down = Y[(1 + a) * m + i] - centre, Y[(1 + n + a) * m + i] - centre
            if angular and max(fabs(up), fabs(down)) >= M_PI:
                up, down = within_a_turn(up), within_a_turn(down)
            up, down = 0.5 * (up - down), 0.5 * (up + down)
            rises[a * m + i] = up = 0 if fabs(up) <= floor else up
            bends[a * m + i] = down = 0 if fabs(down) <= floor else down
            rise, bend = max(rise, fabs(up)), max(bend, fabs(down))
        out = w.outputs + i
        out.rise, out.bend, out.largest = rise, bend, largest
        out.precision = (bits & -bits) * DBL_EPSILON
    return True


cdef double first_steps(Work* w) noexcept nogil:
    """Put the steps on the diagonal of `root`. Return their share, or 0 if nothing moves."""
    cdef Py_ssize_t a, n = w.n
    cdef double size, limit, step, coarsest = 0, largest = 0
    cdef double* root = <double*>memset(w.root, 0, n * n * sizeof(double))
    for a in range(n):
        largest = max(largest, fabs(w.mean[a]))
        if w.cov[a * n + a] > 0:
            root[a * n + a] = sqrt(w.cov[a * n + a])
            coarsest = max(coarsest, 1.0, fabs(w.mean[a]) / root[a * n + a])
    cdef double share = min(cbrt(DBL_EPSILON * coarsest), LONGEST)
    for a in range(n):
        if root[a * n + a] > 0:
            size = fabs(w.mean[a])
            limit = max(share * max(size, 1.0), SHORTEST * largest)
            step = max(min(share * root[a * n + a], limit), SHORTEST * size)
            root[a * n + a] = (size + step) - size
    return share


cdef inline double rounding_error(const Output* out) noexcept nogil:
    cdef double noise = out.precision * out.largest
    return noise / out.rise if noise < out.rise else 1


cdef inline void take_slopes(Work* w, Half* half, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t a, n = w.n, m = half.size
    cdef Constants rises = w.rises + i, root = w.root
    cdef Doubles row = half.J + i * n
    for a in range(n):
        row[a] = rises[a * m] / (root[a * n + a] or 1.0)


cdef int tangent(Work* w, Half* half) except -1 nogil:
    cdef Py_ssize_t attempt, a, i, n = w.n
    cdef double blur, wider, least = 0, share = first_steps(w)
    cdef bint resolved, taken
    cdef Output* out
    differences(w, half, 1, False)
    copy(half.value, w.values, half.size)
    for i in range(half.size):
        out = w.outputs + i
        take_slopes(w, half, i)
        out.error = rounding_error(out)
        if out.precision >= FLT_EPSILON or out.bend >= 100 * share * out.rise:
            out.error, least = 1, 256 * FLT_EPSILON
        out.pending = out.error > 1e-6
    for attempt in range(3):
        blur = 0
        for i in range(half.size):
            blur = max(blur, share * w.outputs[i].error * w.outputs[i].pending)
        wider = min(max(cbrt(blur), 300 * blur), WIDEST) if blur else 0
        if not blur or wider < 2 * share:
            break
        for a in range(n):
            if w.root[a * n + a] > 0:
                w.root[a * n + a] = max(w.root[a * n + a] * (wider / share), least * fabs(w.mean[a]))
        share = wider
        if not differences(w, half, 1, True):
            break
        for i in range(half.size):
            out = w.outputs + i
            out.error = rounding_error(out)
            resolved = out.precision * out.largest < 0.1 * max(out.rise, out.bend)
            taken = out.bend <= 0.25 * out.rise or (out.precision >= FLT_EPSILON and attempt == 0)
            if out.pending and resolved and taken:
                take_slopes(w, half, i)
            out.pending &= (taken and out.error > 1e-2) if resolved else out.largest > 0
    return 0


cdef double narrowed(Work* w, double spread) noexcept nogil:
    cdef Py_ssize_t a, i
    cdef double reach = 0
    for i in range(w.angles.count):
        for a in range(w.n):
            reach = max(reach, fabs(w.root[a * w.n + w.angles.at[i]]))
    return spread if spread * reach <= M_PI / 2 else M_PI / 2 / reach


cdef bint blurred(Work* w, Py_ssize_t m, double share, bint flat) noexcept nogil:
    cdef Output* out
    cdef double change
    for out in w.outputs[:m]:
        change = max(out.rise, out.bend)
        if out.precision * out.largest > 0.01 * share * change if change > 0 else flat:
            return True
    return False


cdef int regression(Work* w, Half* half) except -1 nogil:
    """Its scatter is added to V."""
    cdef Py_ssize_t a, b, i, n = w.n, m = half.size
    cdef Doubles S = w.root, X = w.rises, shift = half.value, scatter = w.values + m
    factor(w.cov, S, n)
    cdef double spread = narrowed(w, w.spread), wide = 0.9 * narrowed(w, sqrt(w.scale)), inverse
    differences(w, half, spread, False)
    if wide >= 2 * spread and blurred(w, m, spread, True):
        if differences(w, half, wide, True) and blurred(w, m, spread * spread / wide, False):
            spread = wide
        else:
            differences(w, half, spread, False)
    cdef double square = spread * spread
    for a in reversed(range(n)):
        for b in range(a + 1, n):
            if S[a * n + b] != 0:
                add_scaled(X + a * m, -S[a * n + b], X + b * m, m)
        inverse = 1 / S[a * n + a] if S[a * n + a] != 0 else 0
        for i in range(m):
            X[a * m + i] *= inverse
            half.J[i * n + a] = X[a * m + i] * (1 / spread)
    memset(shift, 0, m * sizeof(double))
    memset(scatter, 0, m * m * sizeof(double))
    for a in range(n):
        add_scaled(shift, 1 / square, w.bends + a * m, m)
        add_outer(scatter, 1 / square, w.bends + a * m, m)
    add_outer(scatter, max(w.beta - square / w.scale, -square / n), shift, m)
    mirror(scatter, m)
    add_scaled(half.V, 1, scatter, m * m)
    add_scaled(shift, 1, w.values, m)
    return 0


cdef int linearise(Work* w, Half* half) except -1 nogil:
    cdef Py_ssize_t a, i
    matrix(w, &half.noise, half.V)
    if half.function.matrices:
        matrix(w, &half.function, half.J)
        for i in range(half.size):
            half.value[i] = 0
            for a in range(w.n):
                half.value[i] += half.J[i * w.n + a] * w.mean[a]
    elif w.unscented:
        regression(w, half)
    elif half.jacobian.size == 0:
        tangent(w, half)
    else:
        call(w, &half.function, w.mean, 1, half.value, False)
        matrix(w, &half.jacobian, half.J)
    wrap(half.value, half.angles)
    (<_Workspace>w.kalman).forget(half.J)
    (<_Workspace>w.kalman).forget(half.V)
    return 0


cdef int kalman_step(Work* w, bint predicting, const double* C, const double* R) except -1 nogil:
    """From `cov` to `next_cov` and `correction`."""
    w.job.C.values, w.job.R.values = C, R
    w.job.order, w.job.ys = PB_PREDICT_NEVER, w.residual
    w.job.reported, w.job.observation_covs = 1, w.y_cov
    if predicting:
        w.job.order, w.job.ys = PB_PREDICT_FIRST, w.missing
        w.job.reported, w.job.observation_covs = 0, NULL
    (<_Workspace>w.kalman).sweep(&w.job)
    if not (finite(w.next_cov, w.n * w.n) and finite(w.correction, w.n)):
        return IS_OVERFLOW
    if not (predicting or finite(w.y_cov, w.j * w.j)):
        return IS_OVERFLOW
    return IS_IMPOSSIBLE if w.log_likelihood == -INFINITY else IS_DONE


cdef bint cancelled(Work* w) noexcept nogil:
    """Whether a predicted variance that gained no noise is far smaller than its terms."""
    cdef Py_ssize_t a, b, n = w.n
    cdef double terms
    for a in range(n):
        if w.Q[a * n + a] == 0:
            terms = 0
            for b in range(n):
                terms += w.A[a * n + b] * w.A[a * n + b] * w.cov[b * n + b]
            if w.next_cov[a * n + a] < PB_SUSPECT * terms:
                return True
    return False


cdef int predict(Work* w) except -1 nogil:
    linearise(w, &w.transition)
    if kalman_step(w, True, w.C, w.unit) or not finite(w.next_mean, w.n):
        return IS_OVERFLOW
    if cancelled(w):  # the kernel clears rounding if its sensor has no noise
        kalman_step(w, True, w.zero, w.zero)
    copy(w.mean, w.next_mean, w.n)
    copy(w.cov, w.next_cov, w.n * w.n)
    return IS_DONE


cdef int update(Work* w, const double* y) except -1 nogil:
    """Leave the result in `next_cov` and `correction`, for `accept`."""
    cdef Py_ssize_t a, i, n = w.n, j = w.j
    cdef double size
    linearise(w, &w.sensor)
    if not finite(w.y_mean, j):
        return IS_OVERFLOW
    for i in range(j):
        w.residual[i] = y[i] - w.y_mean[i]
    wrap(w.residual, w.sensor.angles)
    cdef int status = kalman_step(w, False, w.C, w.R)
    if status != IS_IMPOSSIBLE:
        return status
    for i in range(j):
        size = fabs(w.y_mean[i])
        for a in range(n):
            size += fabs(w.C[i * n + a] * w.mean[a])
        if fabs(w.residual[i]) <= PB_ON_SUPPORT * size and w.R[i * j + i] == 0:
            w.residual[i] = 0
    return kalman_step(w, False, w.C, w.R)


cdef inline void accept(Work* w) noexcept nogil:
    add_scaled(w.mean, 1, w.correction, w.n)
    wrap(w.mean, w.angles)
    copy(w.cov, w.next_cov, w.n * w.n)


cdef inline Py_ssize_t count_seen(const double* y, Py_ssize_t j) noexcept nogil:
    cdef Py_ssize_t i, seen = 0
    for i in range(j):
        seen += not isnan(y[i])
    return seen


cdef inline int poll(double* due) except -1 nogil:
    if monotonic() > due[0]:
        with gil:
            PyErr_CheckSignals()
            check_abandoned()
        due[0] = monotonic() + PATIENCE
    return 0


cdef inline void keep(double* rows, Py_ssize_t t, const double* row, Py_ssize_t size) noexcept nogil:
    if rows:
        copy(rows + t * size, row, size)


cdef int step(Stepper self, const double* y, bint always, Record* record, Py_ssize_t t) except -1 nogil:
    cdef Work* w = <Work*>self.work
    cdef Py_ssize_t n = w.n, j = w.j, seen = count_seen(y, j)
    cdef int status
    self.observed, self.log_likelihood = False, 0
    if w.transition.size:
        if predict(w):
            return IS_OVERFLOW
        keep(record.predicted, t, w.mean, n)
        keep(record.A, t, w.A, n * n)
        keep(record.Q, t, w.Q, n * n)
    if w.sensor.size and (seen or always):
        status = update(w, y)
        if status == IS_OVERFLOW:
            return status
        if not (record.limits and 2 * (w.log_norm - w.log_likelihood) > record.limits[seen]):
            if status:
                return status
            self.observed, self.log_likelihood = True, w.log_likelihood
            accept(w)
            keep(record.C, t, w.C, j * n)
            keep(record.R, t, w.R, j * j)
            keep(record.residuals, t, w.residual, j)
            keep(record.corrections, t, w.correction, n)
    copy(w.y, y if self.observed else w.missing, j)
    if record.means:
        keep(record.means, t, w.mean, n)
        keep(record.covs, t, w.cov, n * n)
        record.log_likelihoods[t] = self.log_likelihood
        record.rejected[t] = seen and not self.observed
    return IS_DONE


cdef int describe_term(Term* out, term, Py_ssize_t size, Py_ssize_t steps) except -1:
    """Return whether it needs the GIL."""
    out.size, out.matrices = size, NULL
    if type(term) is tuple:
        callback, native, out.conditioned = <tuple>term
        out.callback = <PyObject*>callback
        out.native = NULL if native is None else <PyObject*><Native?>native
        return native is None
    out.stride = 0 if size_of(term) == size else size
    out.matrices = readable(term, steps * size if out.stride else size)
    return False


cdef int describe(Half* out, tuple half, Py_ssize_t n, Py_ssize_t m, Py_ssize_t steps) except -1:
    """Return whether any term needs the GIL."""
    out.size = out.jacobian.size = 0
    if half is None:
        return False
    function, jacobian, noise, angles = half
    out.size, out.angles, out.noise.is_noise = m, angles_among(angles, m), True
    return (
        describe_term(&out.function, function, m if type(function) is tuple else m * n, steps)
        | describe_term(&out.noise, noise, m * m, steps)
        | (jacobian is not None and describe_term(&out.jacobian, jacobian, m * n, steps))
    )


cdef int load(Work* w, transition, sensor, conds, Py_ssize_t start, Py_ssize_t stop) except -1:
    """Point `w` at a model, which the caller keeps alive. Return whether it needs the GIL."""
    if not 0 <= start <= stop:
        raise ValueError(f"there are no steps from {start} to {stop}")
    w.k = 0 if conds is None else extent(conds, -1)
    w.cond = rows_of(conds, w.k, stop) + start * w.k if w.k else NULL
    w.step = 0
    return (
        describe(&w.transition, transition, w.n, w.n, stop - start)
        | describe(&w.sensor, sensor, w.n, w.j, stop - start)
    )


cdef inline void move_on(Work* w) noexcept nogil:
    w.step += 1
    if w.k:
        w.cond += w.k


cdef double* rows_of(array, Py_ssize_t size, Py_ssize_t stop) except NULL:
    if size_of(array) < stop * size:
        raise ValueError(f"a kernel needs {stop} rows of {size}, got shape {array.shape}")
    return <double*>readable(array, -1)


cdef int describe_record(Record* out, record, Py_ssize_t n, Py_ssize_t j, Py_ssize_t stop) except -1:
    limits, means, covs, log_likelihoods, rejected, tape = <tuple>record
    out.limits, out.rejected = readable(limits, j + 1), rows_of(rejected, 1, stop)
    out.means, out.covs = rows_of(means, n, stop), rows_of(covs, n * n, stop)
    out.log_likelihoods = rows_of(log_likelihoods, 1, stop)
    if tape is not None:
        predicted, A, Q, C, R, residuals, corrections = tape
        out.predicted, out.corrections = rows_of(predicted, n, stop), rows_of(corrections, n, stop)
        out.A, out.Q = rows_of(A, n * n, stop), rows_of(Q, n * n, stop)
        out.C, out.R = rows_of(C, j * n, stop), rows_of(R, j * j, stop)
        out.residuals = rows_of(residuals, j, stop)
    return 0


@cython.final
cdef class Stepper:
    def __cinit__(self, Py_ssize_t n, Py_ssize_t j, state_angles, scaling):
        cdef Py_ssize_t i, m = max(n, j)
        self.kalman = _Workspace(n, j, 1)
        self.work = calloc(1, sizeof(Work) + m * sizeof(Output))
        if self.work == NULL:
            raise MemoryError()
        cdef Work* w = <Work*>self.work
        self.held = [state_angles.copy()]
        w.n, w.j, w.outputs, w.kalman = n, j, <Output*>(w + 1), <PyObject*>self.kalman
        w.angles, w.unscented = angles_among(self.held[0], n), scaling is not None
        if w.unscented:
            w.spread, w.beta, w.scale = scaling
        self.mean, self.y, self.y_mean = new_vector(n), new_vector(j), new_vector(j)
        self.cov, self.A, self.Q = new_matrix(n, n), new_matrix(n, n), new_matrix(n, n)
        self.y_cov = new_matrix(j, j)
        w.mean, w.cov = cleared(self.mean), cleared(self.cov)
        w.A, w.Q = cleared(self.A), cleared(self.Q)
        w.y, w.y_mean, w.y_cov = cleared(self.y), cleared(self.y_mean), cleared(self.y_cov)
        w.C, w.R, w.residual, w.missing = self.room(j * n), self.room(j * j), self.room(j), self.room(j)
        w.correction, w.next_mean = self.room(n), self.room(n)
        w.zero, w.unit = self.room(j * m + n), self.room(j * j)
        w.next_cov, w.root, w.points = self.room(n * n), self.room(n * n), self.room((2 * n + 1) * n)
        w.rises, w.bends = self.room(n * m), self.room(n * m)
        w.values = self.room((max(2 * n, m) + 1) * m)  # also scratch for a scatter or a check
        w.transition.value, w.transition.J, w.transition.V = w.next_mean, w.A, w.Q
        w.sensor.value, w.sensor.J, w.sensor.V = w.y_mean, w.C, w.R
        for i in range(j):
            w.missing[i], w.unit[i * j + i] = NAN, 1
        w.job.groups = w.job.series = w.job.steps = 1
        w.job.A.values, w.job.Q.values = w.A, w.Q
        w.job.prior_mean, w.job.prior_cov, w.job.mean, w.job.cov = w.zero, w.cov, w.correction, w.next_cov
        w.job.log_likelihood, w.job.log_norm = &w.log_likelihood, &w.log_norm

    def __dealloc__(self):
        free(self.work)

    cdef double* room(self, Py_ssize_t size) except NULL:
        self.held.append(new_vector(size))
        return cleared(self.held[-1])

    cpdef int advance(
        self, tuple transition, tuple sensor, ys, conds, mean, cov, bint always, record,
        Py_ssize_t start, Py_ssize_t stop,
    ) except -1:
        cdef Work* w = <Work*>self.work
        cdef Record rows
        cdef bint needs_gil = load(w, transition, sensor, conds, start, stop)
        cdef const double* Y = NULL if ys is None else rows_of(ys, w.j, stop)
        cdef int status
        memset(&rows, 0, sizeof(rows))
        if record is not None:
            PyErr_CheckSignals()
            describe_record(&rows, record, w.n, w.j, stop)
        copy(w.mean, readable(mean, w.n), w.n)
        copy(w.cov, readable(cov, w.n * w.n), w.n * w.n)
        if needs_gil or stop - start == 1:
            return take_steps(self, Y, always, &rows, start, stop)
        with nogil:
            status = take_steps(self, Y, always, &rows, start, stop)
        return status


cdef double* cleared(array) except NULL:
    return <double*>memset(writable(array, -1), 0, size_of(array) * sizeof(double))


cdef int take_steps(
    Stepper self, const double* ys, bint always, Record* record, Py_ssize_t start, Py_ssize_t stop
) except -1 nogil:
    cdef Work* w = <Work*>self.work
    cdef Py_ssize_t t
    cdef int status
    cdef double due = monotonic() + PATIENCE if stop - start > 1 else 0
    for t in range(start, stop):
        if t > start:
            move_on(w)
            poll(&due)
        self.completed = w.step
        status = step(self, ys + t * w.j if ys else w.missing, always, record, t)
        if status:
            return status
    self.completed = 0
    return IS_DONE


cdef struct Mixture:
    Py_ssize_t count, n, j
    Work** modes
    Angles state_angles, obs_angles
    const double* transition
    Doubles probs, means, covs
    Py_ssize_t* reached
    # Scratch. The stacks are for the modes' moments, of the state or of the outputs.
    Doubles priors, logs, weights, mean_stack, cov_stack, mean, cov, root, offset


cdef double mixture_nis(Mixture* x, const double* y) noexcept nogil:
    cdef Py_ssize_t i, k, j = x.j
    cdef Doubles v = x.mean
    cdef double total = 0
    for k in range(x.count):
        copy(x.mean_stack + k * j, x.modes[k].y_mean, j)
        copy(x.cov_stack + k * j * j, x.modes[k].y_cov, j * j)
    merge_into(v, x.cov, x.priors, x.mean_stack, x.cov_stack, x.count, j, x.obs_angles, x.offset)
    for i in range(j):
        v[i] = 0 if isnan(y[i]) else y[i] - v[i]
        for k in range(j if isnan(y[i]) else 0):
            x.cov[i * j + k] = x.cov[k * j + i] = 0
    wrap(v, x.obs_angles)
    factor(x.cov, x.root, j)
    for i in range(j):
        for k in range(i):
            v[i] -= x.root[k * j + i] * v[k]
        v[i] = v[i] / x.root[i * j + i] if x.root[i * j + i] > 0 else 0
        total += v[i] * v[i]
    return total


cdef int step_mixture(Mixture* x, const double* y, Record* record, Py_ssize_t t) except -1 nogil:
    """Return whether the step was an ordinary one, and so was taken."""
    cdef Py_ssize_t k, n = x.n, count = x.count, seen = count_seen(y, x.j)
    cdef Doubles probs = x.priors, mean = record.means + t * n, cov = record.covs + t * n * n
    cdef Work* w
    mixing_weights_into(x.priors, x.weights, x.probs, x.transition, count)
    for k in range(count):
        w, x.reached[1] = x.modes[k], k
        merge_into(
            w.mean, w.cov, x.weights + k * count, x.means, x.covs, count, n, x.state_angles, x.offset
        )
        if not finite(w.cov, n * n) or predict(w) or (seen and update(w, y)):
            return False
        x.logs[k] = w.log_likelihood
        move_on(w)
    cdef bint rejected = record.limits[seen] < INFINITY and mixture_nis(x, y) > record.limits[seen]
    record.rejected[t], record.log_likelihoods[t] = rejected, 0
    if seen and not rejected:
        probs, record.log_likelihoods[t] = x.logs, reweigh_in_place(x.logs, x.priors, count)
    for k in range(count):
        if seen and not rejected:
            accept(x.modes[k])
        copy(x.mean_stack + k * n, x.modes[k].mean, n)
        copy(x.cov_stack + k * n * n, x.modes[k].cov, n * n)
    merge_into(mean, cov, probs, x.mean_stack, x.cov_stack, count, n, x.state_angles, x.offset)
    if not finite(cov, n * n):
        return False
    copy(x.probs, probs, count)
    copy(x.means, x.mean_stack, count * n)
    copy(x.covs, x.cov_stack, count * n * n)
    return True


def advance_mixture(mixture, list modes, ys, conds, record, Py_ssize_t start, Py_ssize_t stop):
    cdef Mixture x
    cdef Record rows
    cdef Py_ssize_t k, t, count = len(modes), n = extent(mixture.means, 1), j = extent(ys, 1)
    cdef Py_ssize_t m = max(n, j)
    cdef const double* Y = rows_of(ys, j, stop)
    cdef double due = monotonic() + PATIENCE
    describe_record(&rows, record, n, j, stop)
    x.count, x.n, x.j, x.reached = count, n, j, indices(mixture.reached, 2)
    x.state_angles = angles_among(mixture.state_angles, n)
    x.obs_angles = angles_among(mixture.obs_angles, j)
    x.transition, x.probs = readable(mixture.transition, count * count), writable(mixture.probs, count)
    x.means, x.covs = writable(mixture.means, count * n), writable(mixture.covs, count * n * n)
    scratch = new_vector(count * (count + 3) + (count + 2) * m * (m + 1))
    x.modes = <Work**>writable(scratch, -1)
    x.priors = <double*>x.modes + count
    x.logs, x.weights = x.priors + count, x.priors + 2 * count
    x.mean_stack = x.weights + count * count
    x.mean, x.offset = x.mean_stack + count * m, x.mean_stack + (count + 1) * m
    x.cov_stack = x.offset + m
    x.cov, x.root = x.cov_stack + count * m * m, x.cov_stack + (count + 1) * m * m
    for k in range(count):
        stepper, transition, sensor = modes[k]
        x.modes[k] = <Work*>(<Stepper?>stepper).work
        if x.modes[k].n != n or x.modes[k].j != j or transition is None or sensor is None:
            raise ValueError(f"each mode needs a whole model of {n} states and {j} outputs")
        load(x.modes[k], transition, sensor, conds, start, stop)
    x.reached[0] = start
    with nogil:
        for t in range(start, stop):
            poll(&due)
            if not step_mixture(&x, Y + t * j, &rows, t):
                break
            x.reached[0] = t + 1
