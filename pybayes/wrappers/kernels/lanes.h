/* One scalar series under many sets of values for one sparse model; _lanes.py gives the method. */
#ifndef PB_LANES_H
#define PB_LANES_H

#include <stddef.h>

#include "dispatch.h"

/* matrix[row, column] += weight * values[slot]. Each of the three arrays that is not NULL replaces
 * its number, by its entry at the step modulo `period`. */
typedef struct {
    ptrdiff_t row, column, slot, period;
    double weight;
    const ptrdiff_t *rows, *columns;
    const double *weights;
} pb_term;

enum { PB_A, PB_Q, PB_C, PB_R, PB_OFFSET, PB_COV, PB_DIFFUSE, PB_MATRICES };

typedef struct {
    ptrdiff_t n, directions;
    const pb_term *terms;              /* matrix by matrix; those of A in the order of its rows */
    ptrdiff_t bounds[PB_MATRICES + 1]; /* where each matrix's terms begin */
} pb_lane_model;

enum { PB_LOG_DET, PB_COUNT, PB_PIVOT_SHARE, PB_SQUARES };

typedef struct {
    ptrdiff_t members, slots, series, steps, first, keep;
    const double *values;            /* (members, slots) */
    const double *ys;                /* (series, steps) */
    double *totals;                  /* (members, PB_SQUARES + series) */
    double *means, *covs;            /* (members, series, n) and (members, n, n), or NULL */
    int resume;                      /* whether those two hold the start */
    double *predictions, *variances; /* (members, series, keep) and (members, keep) */
    int (*interrupted)(void);
} pb_lane_job;

enum { PB_LANES_DONE, PB_LANES_INTERRUPTED, PB_LANES_NO_MEMORY };

typedef struct {
    int (*run)(const pb_lane_model *, const pb_lane_job *);
} pb_lanes_kernels;

PB_DECLARE(pb_lanes_kernels, pb_lanes);

#endif
