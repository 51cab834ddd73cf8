/* One step of many Kalman filters; _bank.py gives the method. */
#ifndef PB_BANK_H
#define PB_BANK_H

#include <stddef.h>

#include "dispatch.h"

/* A matrix for each member or observation, `stride` numbers apart: 0 if one serves them all. */
typedef struct {
    const double *values;
    ptrdiff_t stride;
} pb_stack;

typedef struct {
    ptrdiff_t members, n;
    const double *means, *covs; /* (members, n) and (members, n, n) */
} pb_members;

typedef struct {
    ptrdiff_t count, j;
    const double *ys, *C; /* (count, j) and (j, n) */
    pb_stack R;
} pb_detections;

enum { PB_NO_MEMORY = -1, PB_DONE, PB_DECLINED };

/* Each returns one of those, and declines where _bank.py returns None. `update` takes `means` and
 * `covs` as copies of the bank's, and changes their `rows`. */
typedef struct {
    int (*predict)(const pb_members *, pb_stack A, pb_stack Q, double *means, double *covs);
    int (*distances)(const pb_members *, const pb_detections *, double *distances);
    int (*update)(const pb_members *, const pb_detections *, const ptrdiff_t *rows, double *means,
                  double *covs, double *log_likelihoods);
} pb_bank_kernels;

PB_DECLARE(pb_bank_kernels, pb_bank);

#endif
