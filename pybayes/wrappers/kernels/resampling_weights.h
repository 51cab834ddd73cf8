/* From log weights to weights, and from weights to moments. */
#ifndef PB_RESAMPLING_WEIGHTS_H
#define PB_RESAMPLING_WEIGHTS_H

#include "resampling.h"
#include "tile.h"
#include "vecmath.h"

/* Up to three numbers, padded. */
PB_INLINE vec load_few(const double *from, ptrdiff_t count, double padding)
{
    return vec_of(count > 0 ? from[0] : padding, count > 1 ? from[1] : padding,
                  count > 2 ? from[2] : padding, padding);
}

/* The largest number that is not NaN. */
static double largest(const double *values, ptrdiff_t count)
{
    vec even = vec_all(-INFINITY), odd = even;
    ptrdiff_t i = 0;
    for (; i + 2 * LANES <= count; i += 2 * LANES) {
        even = vec_max(vec_load(values + i), even);
        odd = vec_max(vec_load(values + i + LANES), odd);
    }
    even = vec_max(even, odd);
    double top = -INFINITY;
    for (int lane = 0; lane < LANES; lane++)
        top = vec_lane(even, lane) > top ? vec_lane(even, lane) : top;
    for (; i < count; i++)
        top = values[i] > top ? values[i] : top;
    return top;
}

/* exp x for x <= 0, and 0 where that would be subnormal. Without vec_exp's care for the ends of
 * the range, and with the series summed in parts, fewer operations wait for one another. */
PB_INLINE vec relative_weight(vec x)
{
    static const double head[] = {1, 1, 1. / 2, 1. / 6};
    static const double middle[] = {1. / 24, 1. / 120, 1. / 720, 1. / 5040};
    static const double tail[] = {
        1. / 40320, 1. / 362880, 1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800,
    };
    vec k = vec_nearest_product(x, 1.4426950408889634);
    vec r = vec_add_product(x, k, vec_all(-PB_LOG2_HEAD));
    r = vec_add_product(r, k, vec_all(-PB_LOG2_TAIL));
    vec square = vec_mul(r, r), fourth = vec_mul(square, square);
    vec y = vec_add_product(vec_polynomial(r, middle, 4), fourth, vec_polynomial(r, tail, 6));
    y = vec_mul(vec_add_product(vec_polynomial(r, head, 4), fourth, y), vec_power_of_two(k));
    return vec_select(vec_less(x, vec_all(-708)), vec_all(0), y);
}

typedef struct {
    double scale; /* the block's largest log at first, and then the factor that normalises it */
    double sum, squares;
} weight_partials;

/* logs += log_priors, out = exp(logs - their largest). Logs of NaN or +inf make the sum NaN. */
static int exponentiate(const void *task, ptrdiff_t first, ptrdiff_t count)
{
    const pb_cloud_job *job = task;
    double *logs = job->logs + first;
    for (ptrdiff_t i = 0; job->log_priors && i < count; i++)
        logs[i] += job->log_priors[first + i];
    double *out = job->out + first, top = largest(logs, count);
    vec shift = vec_all(top > -INFINITY ? top : 0), sum = vec_all(0), squares = sum;
    ptrdiff_t i = 0;
    for (; i + LANES <= count; i += LANES) {
        vec weight = relative_weight(vec_sub(vec_load(logs + i), shift));
        vec_store(out + i, weight);
        sum = vec_add(sum, weight);
        squares = vec_add_product(squares, weight, weight);
    }
    if (i < count) {
        vec weight = relative_weight(vec_sub(load_few(logs + i, count - i, -INFINITY), shift));
        for (int lane = 0; i + lane < count; lane++)
            out[i + lane] = vec_lane(weight, lane);
        sum = vec_add(sum, weight);
        squares = vec_add_product(squares, weight, weight);
    }
    weight_partials *partials = (weight_partials *)job->partials + first / job->block;
    *partials = (weight_partials){top, vec_sum(sum), vec_sum(squares)};
    return 0;
}

/* Returns the log evidence. */
static double merge_weights(const pb_cloud_job *job, double *effective)
{
    weight_partials *partials = (weight_partials *)job->partials;
    ptrdiff_t blocks = pb_blocks(job);
    double top = -INFINITY, sum = 0, squares = 0;
    for (ptrdiff_t b = 0; b < blocks; b++)
        top = partials[b].scale > top ? partials[b].scale : top;
    for (ptrdiff_t b = 0; b < blocks; b++) {
        double scale = partials[b].scale == top ? 1 : exp(partials[b].scale - top);
        sum += scale * partials[b].sum;
        squares += scale * scale * partials[b].squares;
        partials[b].scale = scale;
    }
    for (ptrdiff_t b = 0; b < blocks; b++)
        partials[b].scale /= sum;
    *effective = sum * sum / squares;
    return top + log(job->log_priors ? sum : sum / job->count);
}

static int rescale(const void *task, ptrdiff_t first, ptrdiff_t count)
{
    const pb_cloud_job *job = task;
    double *out = job->out + first;
    double scale = ((weight_partials *)job->partials)[first / job->block].scale;
    for (ptrdiff_t i = 0; i < count; i++)
        out[i] *= scale;
    return 0;
}

/* Sums run in two vectors at once, so columns are padded to a multiple of STRIDE. */
enum { STRIDE = 2 * LANES };

static double sum_of(const double *values, ptrdiff_t count)
{
    vec even = vec_all(0), odd = even;
    ptrdiff_t i = 0;
    for (; i + STRIDE <= count; i += STRIDE) {
        even = vec_add(even, vec_load(values + i));
        odd = vec_add(odd, vec_load(values + i + LANES));
    }
    double sum = vec_sum(vec_add(even, odd));
    for (; i < count; i++)
        sum += values[i];
    return sum;
}

PB_INLINE double column_dot(const double *a, const double *b, int padded)
{
    vec even = vec_all(0), odd = even;
    for (ptrdiff_t i = 0; i < padded; i += STRIDE) {
        even = vec_add_product(even, vec_load(a + i), vec_load(b + i));
        odd = vec_add_product(odd, vec_load(a + i + LANES), vec_load(b + i + LANES));
    }
    return vec_sum(vec_add(even, odd));
}

/* deviations = values - mean, and weighted = weights * deviations. Returns their dot product. */
PB_INLINE double centre_column(const double *values, double mean, const double *weights, int padded,
                               double *deviations, double *weighted)
{
    vec sums[2] = {vec_all(0), vec_all(0)};
    for (ptrdiff_t i = 0; i < padded; i += STRIDE)
        for (int half = 0; half < 2; half++) {
            ptrdiff_t at = i + half * LANES;
            vec deviation = vec_sub(vec_load(values + at), vec_all(mean));
            vec product = vec_mul(deviation, vec_load(weights + at));
            vec_store(deviations + at, deviation);
            vec_store(weighted + at, product);
            sums[half] = vec_add_product(sums[half], deviation, product);
        }
    return vec_sum(vec_add(sums[0], sums[1]));
}

/* A summary of points in d dimensions is their weight, their mean (d) and the lower triangle of
 * their scatter about it (d, d). This adds a group's weight and mean to one, by the pairwise
 * update of Chan, Golub and LeVeque; the group's own scatter is added by the caller. */
PB_INLINE void absorb(double *summary, double weight, const double *mean, ptrdiff_t d)
{
    double *centre = summary + 1, *scatter = centre + d;
    double share = weight / (summary[0] + weight), cross = summary[0] * share;
    for (ptrdiff_t i = 0; i < d; i++)
        for (ptrdiff_t k = 0; k <= i; k++)
            scatter[i * d + k] += cross * (mean[i] - centre[i]) * (mean[k] - centre[k]);
    for (ptrdiff_t i = 0; i < d; i++)
        centre[i] += share * (mean[i] - centre[i]);
    summary[0] += weight;
}

/* Each tile is centred on its own mean, so one pass over memory loses nothing to cancellation. */
static int block_moments(const void *task, ptrdiff_t first, ptrdiff_t count)
{
    const pb_cloud_job job = *(const pb_cloud_job *)task;
    ptrdiff_t d = job.width, size = 1 + d + d * d;
    workspace work;
    if (!workspace_open(&work, d + 3 + d / TILE))
        return -1;
    double *last_weights = work.columns, *weighted = last_weights + TILE;
    double *columns = weighted + TILE, *mean = columns + d * TILE;
    double *summary = job.partials + first / job.block * size, *scatter = summary + 1 + d;
    memset(summary, 0, size * sizeof(double));

    for (ptrdiff_t row = first; row < first + count; row += TILE) {
        int height = tile_height(first + count - row), padded = (height + STRIDE - 1) & -STRIDE;
        const double *weights = job.weights + row;
        if (padded > height) {
            column_fill(last_weights + padded - STRIDE, STRIDE, 0);
            weights = memcpy(last_weights, weights, height * sizeof(double));
            for (ptrdiff_t i = 0; i < d; i++)
                column_fill(columns + i * TILE + padded - LANES, LANES, 0);
        }
        double weight = sum_of(weights, padded);
        if (weight == 0)
            continue;
        const double *values = job.points + row * d; /* a whole tile of scalars is a column */
        if (d > 1 || padded > height) {
            tile_read(columns, height, values, d, d);
            values = columns;
        }
        for (ptrdiff_t i = 0; i < d; i++) {
            mean[i] = column_dot(weights, values + i * TILE, padded) / weight;
            scatter[i * d + i] += centre_column(values + i * TILE, mean[i], weights, padded,
                                                columns + i * TILE, weighted);
            for (ptrdiff_t k = 0; k < i; k++)
                scatter[i * d + k] += column_dot(weighted, columns + k * TILE, padded);
        }
        absorb(summary, weight, mean, d);
    }
    workspace_close(&work);
    return 0;
}

static void merge_moments(const pb_cloud_job *job, double *mean, double *cov)
{
    ptrdiff_t d = job->width, size = 1 + d + d * d;
    double *summary = job->partials, *scatter = summary + 1 + d;
    for (ptrdiff_t b = 1; b < pb_blocks(job); b++) {
        const double *other = summary + b * size;
        if (other[0] == 0)
            continue;
        absorb(summary, other[0], other + 1, d);
        for (ptrdiff_t i = 0; i < d * d; i++)
            scatter[i] += other[1 + d + i];
    }
    for (ptrdiff_t i = 0; i < d; i++) {
        mean[i] = summary[1 + i];
        for (ptrdiff_t k = 0; k <= i; k++)
            cov[i * d + k] = cov[k * d + i] = scatter[i * d + k] / summary[0];
    }
}

/* Adds the weighted sum of symmetric matrices (count, n, n) to a corner of cov (size, size). */
static void add_average(const pb_cloud_job *job, double *cov, ptrdiff_t size)
{
    ptrdiff_t n = job->width;
    double weights[TILE], entries[TILE] = {0};
    for (ptrdiff_t row = 0; row < job->count; row += TILE) {
        int height = tile_height(job->count - row);
        memcpy(weights, job->weights + row, height * sizeof(double));
        memset(weights + height, 0, (TILE - height) * sizeof(double));
        for (ptrdiff_t i = 0; i < n; i++)
            for (ptrdiff_t k = 0; k <= i; k++) {
                column_read(entries, height, job->points + (row * n + i) * n + k, n * n);
                cov[k * size + i] = cov[i * size + k] += column_dot(weights, entries, TILE);
            }
    }
}

#endif
