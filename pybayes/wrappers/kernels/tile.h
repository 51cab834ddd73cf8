/* Clouds are stored a point a row. Kernels take TILE points at a time and turn them into a column
 * for each coordinate, so that every operation runs along full vectors whatever the dimension.
 */
#ifndef PB_TILE_H
#define PB_TILE_H

#include <stdlib.h>

#include "vec.h"

enum { TILE = 128, FEW_COLUMNS = 16 };

/* Columns of TILE numbers, on the stack while they are few. */
typedef struct {
    double *columns;
    double few[FEW_COLUMNS * TILE + LANES];
    void *allocated;
} workspace;

/* Returns 0 if memory ran out. */
PB_INLINE int workspace_open(workspace *work, ptrdiff_t columns)
{
    double *start = work->few;
    work->allocated = NULL;
    if (columns > FEW_COLUMNS) {
        start = work->allocated = malloc((columns * TILE + LANES) * sizeof(double));
        if (!start)
            return 0;
    }
    size_t misalignment = (size_t)start / sizeof(double) % LANES;
    work->columns = start + (LANES - misalignment) % LANES;
    return 1;
}

PB_INLINE void workspace_close(workspace *work) { free(work->allocated); }

PB_INLINE int tile_height(ptrdiff_t remaining) { return remaining < TILE ? (int)remaining : TILE; }

/* The column functions below work on whole vectors, up to 3 numbers past `height`. */

PB_INLINE void column_fill(double *column, int height, double value)
{
    for (ptrdiff_t i = 0; i < height; i += LANES)
        vec_store(column + i, vec_all(value));
}

/* column = from[0], from[step], ..., padded with the first of them. */
PB_INLINE void column_read(double *column, int height, const double *from, ptrdiff_t step)
{
    ptrdiff_t i = 0;
    if (step == 0) {
        column_fill(column, height, *from);
        return;
    }
    for (; i + LANES <= height; i += LANES) {
        const double *at = from + i * step;
        vec_store(column + i,
                  step == 1 ? vec_load(at) : vec_of(at[0], at[step], at[2 * step], at[3 * step]));
    }
    for (; i % LANES || i < height; i++)
        column[i] = from[i < height ? i * step : 0];
}

/* to[0], to[step], ... = column; exactly `height` numbers. */
PB_INLINE void column_write(const double *column, int height, double *to, ptrdiff_t step)
{
    ptrdiff_t i = 0;
    if (step == 1)
        for (; i + LANES <= height; i += LANES)
            vec_store(to + i, vec_load(column + i));
    for (; i + LANES <= height; i += LANES)
        for (int lane = 0; lane < LANES; lane++)
            to[(i + lane) * step] = column[i + lane];
    for (; i < height; i++)
        to[i * step] = column[i];
}

/* column_combine for up to RUN vectors, which stay in registers while the columns go by. */
enum { RUN = 8 };

PB_INLINE void combine_run(double *sum, int vectors, double sign, const double *weights,
                           ptrdiff_t step, const double *columns, ptrdiff_t count)
{
    vec totals[RUN];
    for (int v = 0; v < vectors; v++)
        totals[v] = vec_load(sum + v * LANES);
    for (ptrdiff_t j = 0; j < count; j++) {
        double weight = sign * weights[j * step];
        if (weight == 0)
            continue;
        for (int v = 0; v < vectors; v++)
            totals[v] = vec_add_product(totals[v], vec_all(weight),
                                        vec_load(columns + j * TILE + v * LANES));
    }
    for (int v = 0; v < vectors; v++)
        vec_store(sum + v * LANES, totals[v]);
}

/* sum += sign * weights[j * step] * (column j), for each j < count. */
PB_INLINE void column_combine(double *sum, int height, double sign, const double *weights,
                              ptrdiff_t step, const double *columns, ptrdiff_t count)
{
    ptrdiff_t i = 0;
    for (; i + RUN * LANES <= height; i += RUN * LANES)
        combine_run(sum + i, RUN, sign, weights, step, columns + i, count);
    for (; i < height; i += LANES)
        combine_run(sum + i, 1, sign, weights, step, columns + i, count);
}

/* Columns 0 .. width - 1 from rows that lie `step` numbers apart. */
PB_INLINE void tile_read(double *columns, int height, const double *rows, ptrdiff_t step,
                         ptrdiff_t width)
{
    for (ptrdiff_t j = 0; j < width; j++)
        column_read(columns + j * TILE, height, rows + j, step);
}

#endif
