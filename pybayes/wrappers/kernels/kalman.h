/* The Kalman kernel: one entry point for single steps, banks, series and batches.
 *
 * _core/types.py defines groups, series and free columns, and gives the shape of each array.
 */
#ifndef PB_KALMAN_H
#define PB_KALMAN_H

#include <stddef.h>

#include "dispatch.h"

/* A matrix or offset, at values + group * group_stride + (index ? index[t] : t) * step_stride. */
typedef struct {
    const double *values; /* NULL for an absent offset */
    const ptrdiff_t *index;
    ptrdiff_t group_stride, step_stride;
} pb_part;

typedef enum { PB_PREDICT_FIRST, PB_PREDICT_LAST, PB_PREDICT_NEVER } pb_order;

typedef struct {
    ptrdiff_t groups, series, steps;
    pb_order order;
    pb_part A, b, Q, C, d, R;
    const double *ys, *prior_mean, *prior_cov;
    ptrdiff_t ys_group_stride;

    double *mean, *cov, *log_likelihood, *log_norm;
    /* Each of these may be NULL. The observation moments cover the last `reported` steps. */
    double *log_likelihoods, *means, *covs, *predicted_means, *predicted_covs;
    double *observation_means, *observation_covs, *innovations;
    ptrdiff_t reported;
    /* To smooth: room for steps * j * (n + 1 + columns) numbers. Else NULL. */
    double *history;

    /* Called every few hundredths of a second, if not NULL; nonzero abandons the job. */
    int (*interrupted)(void);
} pb_job;

typedef void pb_dgemm(char *, char *, int *, int *, int *, double *, double *, int *, double *,
                      int *, double *, double *, int *);

/* Ways to multiply large matrices. */
typedef struct {
    pb_dgemm *dgemm;
    int avx512; /* whether the processor has it */
} pb_multipliers;

/* Scratch memory, and the matrices that were last used, which it recognises by address. */
typedef struct pb_workspace pb_workspace;

typedef struct {
    size_t (*workspace_bytes)(ptrdiff_t n, ptrdiff_t j, ptrdiff_t columns, pb_multipliers);
    /* Lay a workspace out in zeroed `memory`, which the caller frees. */
    pb_workspace *(*workspace)(void *memory, ptrdiff_t n, ptrdiff_t j, ptrdiff_t columns,
                               pb_multipliers);
    /* Forget a matrix whose memory is about to be reused. */
    void (*forget)(pb_workspace *, const double *matrix);
    /* These return nonzero if interrupted. A bank is a sweep of one step, predicting first, with
     * one y for all groups and no optional result; its log_norm is only scratch. Smoothing reads
     * only A, b, Q, means and covs. */
    int (*sweep)(pb_workspace *, const pb_job *);
    int (*step_bank)(pb_workspace *, const pb_job *);
    int (*smooth_filtered)(pb_workspace *, const pb_job *);
} pb_kalman_kernels;

PB_DECLARE(pb_kalman_kernels, pb_kalman);

#endif
