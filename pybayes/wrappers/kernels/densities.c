#include "densities.h"

#include "tile.h"
#include "tolerances.h"
#include "vecmath.h"

/* out = A c + b */
static int affine(const void *task, ptrdiff_t first, ptrdiff_t count)
{
    const pb_linear_job job = *(const pb_linear_job *)task;
    workspace work;
    if (!workspace_open(&work, job.m + 1))
        return -1;
    double *sum = work.columns, *conds = sum + TILE;
    for (ptrdiff_t row = first; row < first + count; row += TILE) {
        int height = tile_height(first + count - row);
        tile_read(conds, height, job.conds + row * job.cond_step, job.cond_step, job.m);
        for (ptrdiff_t k = 0; k < job.n; k++) {
            column_fill(sum, height, job.b[k]);
            column_combine(sum, height, 1, job.A + k * job.m, 1, conds, job.m);
            column_write(sum, height, job.out + row * job.n + k, job.n);
        }
    }
    workspace_close(&work);
    return 0;
}

/* z /= scale, then total -= z^2 / 2 */
PB_INLINE void standardise(double *z, double *total, int height, double scale)
{
    vec inverse = vec_all(1 / scale);
    for (ptrdiff_t i = 0; i < height; i += LANES) {
        vec value = vec_mul(vec_load(z + i), inverse);
        vec_store(z + i, value);
        vec_store(total + i,
                  vec_add_product(vec_load(total + i), vec_mul(value, vec_all(-0.5)), value));
    }
}

/* out = log N(x; A c + b, root' root), by solving root' z = x - A c - b. */
static int linear_gauss_log(const void *task, ptrdiff_t first, ptrdiff_t count)
{
    const pb_linear_job job = *(const pb_linear_job *)task;
    workspace work;
    if (!workspace_open(&work, job.m + job.n + 1))
        return -1;
    double *total = work.columns, *conds = total + TILE, *whitened = conds + job.m * TILE;
    double constant = -0.5 * job.n * PB_LOG_2PI;
    for (ptrdiff_t k = 0; k < job.n; k++)
        constant -= log(job.root[k * job.n + k]);

    for (ptrdiff_t row = first; row < first + count; row += TILE) {
        int height = tile_height(first + count - row);
        tile_read(conds, height, job.conds + row * job.cond_step, job.cond_step, job.m);
        column_fill(total, height, constant);
        for (ptrdiff_t k = 0; k < job.n; k++) {
            double *z = whitened + k * TILE;
            if (job.x_step == 0) {
                column_fill(z, height, job.xs[k] - job.b[k]);
            } else {
                column_read(z, height, job.xs + row * job.x_step + k, job.x_step);
                for (ptrdiff_t i = 0; i < height; i += LANES)
                    vec_store(z + i, vec_sub(vec_load(z + i), vec_all(job.b[k])));
            }
            column_combine(z, height, -1, job.A + k * job.m, 1, conds, job.m);
            column_combine(z, height, -1, job.root + k, job.n, whitened, k);
            standardise(z, total, height, job.root[k * job.n + k]);
        }
        /* The inputs are finite, so NaN means that z overflowed. */
        for (ptrdiff_t i = 0; i < height; i += LANES)
            vec_store(total + i, vec_max(vec_load(total + i), vec_all(-INFINITY)));
        column_write(total, height, job.out + row, 1);
    }
    workspace_close(&work);
    return 0;
}

/* out = function(xs), number by number */
PB_INLINE int map(vec (*function)(vec), const pb_family_job *job, ptrdiff_t first, ptrdiff_t count)
{
    const double *xs = job->xs + first;
    double *out = job->out + first, last[LANES];
    ptrdiff_t i = 0;
    for (; i + LANES <= count; i += LANES)
        vec_store(out + i, function(vec_load(xs + i)));
    if (i < count) {
        column_read(last, (int)(count - i), xs + i, 1);
        vec_store(last, function(vec_load(last)));
        column_write(last, (int)(count - i), out + i, 1);
    }
    return 0;
}

static int map_exp(const void *job, ptrdiff_t first, ptrdiff_t count)
{
    return map(vec_exp, job, first, count);
}

static int map_log(const void *job, ptrdiff_t first, ptrdiff_t count)
{
    return map(vec_log, job, first, count);
}

/* out = log N(x; location, spread), for variances of at least DBL_MIN. */
static int scalar_gauss_log(const void *task, ptrdiff_t first, ptrdiff_t count)
{
    const pb_family_job job = *(const pb_family_job *)task;
    double xs[TILE], means[TILE], variances[TILE], logs[TILE];
    for (ptrdiff_t row = first; row < first + count; row += TILE) {
        int height = tile_height(first + count - row);
        ptrdiff_t step = job.parameter_step;
        column_read(xs, height, job.xs + row * job.x_step, job.x_step);
        column_read(means, height, job.locations + row * step, step);
        column_read(variances, height, job.spreads + row * step, step);
        for (ptrdiff_t i = 0; i < height; i += LANES) /* a loop of its own, so that turns overlap */
            vec_store(logs + i, vec_log_normal(vec_load(variances + i), vec_all(0)));
        for (ptrdiff_t i = 0; i < height; i += LANES) {
            vec residual = vec_sub(vec_load(xs + i), vec_load(means + i));
            vec scaled = vec_div(residual, vec_load(variances + i));
            vec sum = vec_add_product(vec_all(PB_LOG_2PI), residual, scaled);
            vec_store(xs + i, vec_mul(vec_add(sum, vec_load(logs + i)), vec_all(-0.5)));
        }
        column_write(xs, height, job.out + row, 1);
    }
    return 0;
}

/* out = log_constant + p log u - u - log scale. The gamma density has u = x / scale and
 * p = shape - 1, the inverse gamma u = scale / x and p = shape + 1. */
static int gamma_log(const void *task, ptrdiff_t first, ptrdiff_t count)
{
    const pb_family_job job = *(const pb_family_job *)task;
    double xs[TILE], scales[TILE];
    double power = job.inverse ? -(job.shape + 1) : job.shape - 1; /* of x / scale */
    vec zero = vec_all(0);
    for (ptrdiff_t row = first; row < first + count; row += TILE) {
        int height = tile_height(first + count - row);
        column_read(xs, height, job.xs + row * job.x_step, job.x_step);
        column_read(scales, height, job.spreads + row * job.parameter_step, job.parameter_step);
        for (ptrdiff_t i = 0; i < height; i += LANES) {
            vec x = vec_load(xs + i), scale = vec_load(scales + i), log_scale = vec_log(scale);
            vec u = job.inverse ? vec_div(scale, x) : vec_div(x, scale);
            vec sum = vec_sub(vec_sub(vec_all(job.log_constant), u), log_scale);
            if (power != 0)
                sum = vec_add_product(sum, vec_all(power), vec_sub(vec_log(x), log_scale));
            vec least = job.inverse ? vec_all(0x1p-1074) : zero;
            vec_store(xs + i, vec_select(vec_less(x, least), vec_all(-INFINITY), sum));
        }
        column_write(xs, height, job.out + row, 1);
    }
    return 0;
}

static int all_above(const double *values, ptrdiff_t count, double bound)
{
    bits sound = bits_all(UINT64_MAX);
    ptrdiff_t i = 0;
    for (; i + LANES <= count; i += LANES) {
        vec value = vec_load(values + i);
        bits inside = bits_and(vec_less(vec_all(bound), value), vec_less(value, vec_all(INFINITY)));
        sound = bits_and(sound, inside);
    }
    for (; i < count; i++)
        if (!(values[i] > bound && values[i] < INFINITY))
            return 0;
    return vec_sum(vec_select(sound, vec_all(0), vec_all(1))) == 0;
}

const pb_densities_table PB_EXPORT(pb_densities) = {
    affine, linear_gauss_log, map_exp, map_log, scalar_gauss_log, gamma_log, all_above,
};
