/* Weighted clouds. A rows kernel does one block of `block` particles and leaves that block's
 * partial results; a merge then reads them in order, so threads do not change the rounding.
 */
#ifndef PB_RESAMPLING_H
#define PB_RESAMPLING_H

#include "densities.h"

typedef struct {
    ptrdiff_t count, block;
    double *logs;
    const double *log_priors, *weights; /* one for each particle; NULL priors are equal */
    const double *points, *extra;       /* rows of `width` and of `extra_width` numbers */
    ptrdiff_t width, extra_width, extra_step;
    const double *uniforms; /* count + 1 of them, or one if `uniform_step` is 0 */
    ptrdiff_t uniform_step;
    double *out, *partials;
    ptrdiff_t *index, source_rows;
    int *stray; /* set if an index is not among the source rows */
} pb_cloud_job;

typedef struct {
    /* Logs to weights, in three stages; 3 partials a block. */
    pb_rows_kernel exponentiate;
    double (*merge_weights)(const pb_cloud_job *job, double *effective);
    pb_rows_kernel rescale;
    /* Moments; 1 + width + width^2 partials a block. */
    pb_rows_kernel block_moments;
    void (*merge_moments)(const pb_cloud_job *job, double *mean, double *cov);
    void (*add_average)(const pb_cloud_job *job, double *cov, ptrdiff_t size);
    /* Resampling: the sums, the layout, then either kind of points; 1 partial a block, 1 more. */
    pb_rows_kernel block_sums;
    int (*lay_out)(const pb_cloud_job *job);
    pb_rows_kernel spaced;
    void (*independent)(const pb_cloud_job *job, int residual);
    /* Copying rows. */
    pb_rows_kernel take, join;
} pb_resampling_table;

PB_DECLARE(pb_resampling_table, pb_resampling);

static inline ptrdiff_t pb_blocks(const pb_cloud_job *job)
{
    return (job->count - 1) / job->block + 1;
}

#endif
