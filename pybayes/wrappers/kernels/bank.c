/* A bank of Kalman filters: WIDTH members at a time go into the lanes, take a step and go back. */
#include "bank.h"

#include "lanes_step.h"
#include "tolerances.h"

typedef ptrdiff_t idx;

/* The members in the lanes, and room for their step. */
typedef struct {
    idx n, count, rows[WIDTH]; /* the lanes from `count` on repeat the last member */
    wide *x, *P;
    wide *dense, *noise; /* A and Q, or C and R */
    wide *factors, *inverse, *precisions, *ys, *seen, *room;
    wide_entry *entries;
    wide_row *sparse; /* the rows of `dense` */
    double *scalars;
} group;

/* Make room for a matrix of m rows and its noise, in one allocation, which is returned. */
static void *lay_out(group *g, idx n, idx m, idx scalars)
{
    struct {
        wide **array;
        idx size;
    } parts[] = {
        {&g->x, n},           {&g->P, n * n},       {&g->dense, m * n},  {&g->noise, m * m},
        {&g->factors, m * m}, {&g->inverse, m * m}, {&g->precisions, m}, {&g->ys, m},
        {&g->seen, m},        {&g->room, (m + 3) * n},
    };
    size_t count = sizeof parts / sizeof *parts, size = sizeof(wide);
    for (size_t i = 0; i < count; i++)
        size += (size_t)parts[i].size * sizeof(wide);
    size += (size_t)m * (n * sizeof(wide_entry) + sizeof(wide_row)) + scalars * sizeof(double);
    char *memory = malloc(size);
    if (!memory)
        return NULL;
    wide *next = (wide *)(memory + sizeof(wide) - (uintptr_t)memory % sizeof(wide));
    for (size_t i = 0; i < count; next += parts[i++].size)
        *parts[i].array = next;
    g->entries = (wide_entry *)next;
    g->scalars = (double *)(g->entries + m * n);
    g->sparse = (wide_row *)(g->scalars + scalars);
    g->n = n;
    return memory;
}

static int finish(void *memory, int status)
{
    free(memory);
    return status;
}

PB_INLINE wide wide_abs(wide a)
{
    return wide_if_less(a, wide_all(0), wide_sub(wide_all(0), a), a);
}

PB_INLINE wide wide_sqrt(wide a) { return (wide){vec_sqrt(a.low), vec_sqrt(a.high)}; }

PB_INLINE int is_zero(wide a)
{
    a = wide_abs(a);
    return vec_sum(vec_add(a.low, a.high)) == 0;
}

PB_INLINE double lane_of(const wide *a, idx lane)
{
    double value;
    memcpy(&value, (const char *)a + lane * sizeof value, sizeof value);
    return value;
}

/* ---- Into the lanes and out of them ---- */

/* Put first, first + 1, ... in the lanes, as far as they are under `end`. */
static idx in_order(idx *rows, idx first, idx end)
{
    for (idx lane = 0; lane < WIDTH; lane++)
        rows[lane] = first + lane < end ? first + lane : end - 1;
    return end - first < WIDTH ? end - first : WIDTH;
}

enum { WHOLE, LOWER };

/* Load a matrix, or its lower triangle, from each of the `rows` of a stack. */
PB_NOINLINE void load(wide *to, pb_stack from, const idx *rows, idx height, idx width, int part)
{
    const double *p[WIDTH];
    for (idx lane = 0; lane < WIDTH; lane++)
        p[lane] = from.values + rows[lane] * from.stride;
    for (idx i = 0; i < height; i++)
        for (idx k = i * width, end = k + (part == LOWER ? i + 1 : width); k < end; k++) {
            to[k].low = vec_of(p[0][k], p[1][k], p[2][k], p[3][k]);
            to[k].high = vec_of(p[4][k], p[5][k], p[6][k], p[7][k]);
        }
}

/* Write each lane's `size` numbers to its row. Lanes that repeat a row repeat its numbers too. */
PB_NOINLINE void store(double *to, const wide *from, const idx *rows, idx size)
{
    for (idx lane = 0; lane < WIDTH; lane += 2) {
        double *first = to + rows[lane] * size, *second = to + rows[lane + 1] * size;
        idx k = 0;
        for (; k + LANES <= size; k += LANES) {
            const wide *a = from + k;
            vec_store(first + k, vec_of(lane_of(a, lane), lane_of(a + 1, lane),
                                        lane_of(a + 2, lane), lane_of(a + 3, lane)));
            vec_store(second + k, vec_of(lane_of(a, lane + 1), lane_of(a + 1, lane + 1),
                                         lane_of(a + 2, lane + 1), lane_of(a + 3, lane + 1)));
        }
        for (; k < size; k++)
            first[k] = lane_of(from + k, lane), second[k] = lane_of(from + k, lane + 1);
    }
}

static void load_members(group *g, const double *means, const double *covs)
{
    load(g->x, (pb_stack){means, g->n}, g->rows, 1, g->n, WHOLE);
    load(g->P, (pb_stack){covs, g->n * g->n}, g->rows, g->n, g->n, LOWER);
}

static void store_members(group *g, double *means, double *covs)
{
    idx n = g->n;
    for (idx i = 0; i < n; i++)
        for (idx k = 0; k < i; k++)
            wide_copy(g->P + k * n + i, g->P + i * n + k);
    store(means, g->x, g->rows, n);
    store(covs, g->P, g->rows, n * n);
}

/* Make `sparse` of the first m rows of `matrix`, without the entries that are zero in all lanes. */
static void compress(group *g, const wide *matrix, idx m)
{
    wide_entry *next = g->entries;
    for (idx i = 0; i < m; i++) {
        wide_entry *first = next;
        for (idx k = 0; k < g->n; k++)
            if (!is_zero(matrix[i * g->n + k])) {
                wide_copy(&next->value, matrix + i * g->n + k);
                next++->column = k;
            }
        g->sparse[i] = (wide_row){first, next - first, i};
    }
}

/* Replace the lower triangle of `factors` by L under D, where it was L D L', and set `precisions`
 * to 1 / D. A pivot that is only rounding becomes zero, and so does its precision. */
static void factor(group *g, idx j)
{
    wide zero = wide_all(0), *L = g->factors;
    for (idx i = 0; i < j; i++) {
        wide *row = L + i * j, pivot = row[i];
        for (idx l = 0; l < i; l++)
            for (idx k = 0; k < l; k++)
                row[l] = wide_sub_product(row[l], row[k], L[l * j + k]);
        for (idx l = 0; l < i; l++) {
            wide weight = wide_mul(row[l], g->precisions[l]);
            pivot = wide_sub_product(pivot, weight, row[l]);
            row[l] = weight;
        }
        wide least = wide_mul(wide_all(PB_PIVOT * j), wide_abs(row[i]));
        g->precisions[i] = wide_if_less(least, pivot, wide_div(wide_all(1), pivot), zero);
        row[i] = wide_if_less(least, pivot, pivot, zero);
    }
}

/* ---- Predicting ---- */

static int predict(const pb_members *bank, pb_stack A, pb_stack Q, double *means, double *covs)
{
    group g;
    idx n = bank->n;
    void *memory = lay_out(&g, n, n, 0);
    if (!memory)
        return PB_NO_MEMORY;
    for (idx first = 0; first < bank->members; first += WIDTH) {
        in_order(g.rows, first, bank->members);
        if (!first || A.stride) {
            load(g.dense, A, g.rows, n, n, WHOLE);
            compress(&g, g.dense, n);
        }
        if (!first || Q.stride)
            load(g.noise, Q, g.rows, n, n, LOWER);
        load_members(&g, bank->means, bank->covs);
        lanes_predict_mean(g.x, g.sparse, n, g.room);
        lanes_predict_cov(n, g.P, g.sparse, n, g.room);
        for (idx i = 0; i < n; i++)
            for (idx k = i * n; k <= i * n + i; k++)
                g.P[k] = wide_add(g.P[k], g.noise[k]);
        store_members(&g, means, covs);
    }
    return finish(memory, PB_DONE);
}

/* ---- Distances. Members are whitened in the lanes; then the lanes hold detections. ---- */

enum { FEW = 4 }; /* up to this many outputs, a member's numbers stay in registers */

/* Set `ys` to C x, and `inverse` to the lower triangular W that whitens y - C x. The row of an
 * output without variance is left unscaled, and `seen` has the scale of its rounding. Returns
 * whether nothing has overflowed. */
static int whiten(group *g, idx j)
{
    wide zero = wide_all(0), one = wide_all(1), nans = zero, *W = g->inverse;
    for (idx i = 0; i < j; i++) {
        g->ys[i] = lanes_dot(g->sparse + i, g->x);
        lanes_project(g->n, g->P, g->sparse + i, g->room);
        for (idx l = 0; l <= i; l++)
            g->factors[i * j + l] = wide_add(g->noise[i * j + l], lanes_dot(g->sparse + l, g->room));
        g->seen[i] = wide_abs(g->factors[i * j + i]);
        nans = wide_add_product(wide_add_product(nans, zero, g->ys[i]), zero, g->seen[i]);
    }
    factor(g, j);
    for (idx i = 0; i < j; i++) {
        W[i * j + i] = one;
        for (idx l = 0; l < i; l++) {
            wide sum = zero;
            for (idx k = l; k < i; k++)
                sum = wide_sub_product(sum, g->factors[i * j + k], W[k * j + l]);
            W[i * j + l] = sum;
        }
    }
    for (idx i = 0; i < j; i++) {
        wide scale = wide_if_less(zero, g->precisions[i], wide_sqrt(g->precisions[i]), one);
        for (idx l = 0; l <= i; l++)
            W[i * j + l] = wide_mul(scale, W[i * j + l]);
    }
    return is_zero(nans);
}

/* One member's distances to `count` detections, a multiple of LANES, given as blocks (j, LANES). */
PB_INLINE void few_distances(const group *g, idx lane, idx j, idx count, double *out)
{
    vec mean[FEW], W[FEW][FEW];
    for (idx i = 0; i < j; i++) {
        mean[i] = vec_all(lane_of(g->ys + i, lane));
        for (idx l = 0; l <= i; l++)
            W[i][l] = vec_all(lane_of(g->inverse + i * j + l, lane));
    }
    const double *block = g->scalars;
    for (idx d = 0; d < count; d += LANES, block += j * LANES) {
        vec v[FEW], total = vec_all(0);
        for (idx i = 0; i < j; i++) {
            v[i] = vec_sub(vec_load(block + i * LANES), mean[i]);
            vec z = vec_mul(W[i][0], v[0]);
            for (idx l = 1; l <= i; l++)
                z = vec_add_product(z, W[i][l], v[l]);
            total = i ? vec_add_product(total, z, z) : vec_mul(z, z);
        }
        vec_store(out + d, total);
    }
}

/* Likewise, for any number of outputs, of which some may have no variance. */
static void any_distances(const group *g, idx lane, idx j, idx count, double *out)
{
    const double *block = g->scalars;
    for (idx d = 0; d < count; d += LANES, block += j * LANES) {
        vec total = vec_all(0);
        for (idx i = 0; i < j; i++) {
            vec z = vec_all(0);
            for (idx l = 0; l <= i; l++) {
                vec v = vec_sub(vec_load(block + l * LANES), vec_all(lane_of(g->ys + l, lane)));
                z = vec_add_product(z, vec_all(lane_of(g->inverse + i * j + l, lane)), v);
            }
            if (PB_UNLIKELY(lane_of(g->precisions + i, lane) == 0)) {
                double size = fabs(lane_of(g->ys + i, lane)) + sqrt(lane_of(g->seen + i, lane));
                bits far = vec_less(vec_all(PB_ON_SUPPORT * size), vec_max(z, vec_sub(vec_all(0), z)));
                z = vec_select(far, vec_all(INFINITY), vec_all(0));
            }
            total = vec_add_product(total, z, z);
        }
        vec_store(out + d, total);
    }
}

static void member_distances(const group *g, idx lane, idx j, idx count, double *out)
{
    int regular = 1;
    for (idx i = 0; i < j; i++)
        regular &= lane_of(g->precisions + i, lane) != 0;
    switch (regular ? j : 0) {
    case 1: few_distances(g, lane, 1, count, out); break;
    case 2: few_distances(g, lane, 2, count, out); break;
    case 3: few_distances(g, lane, 3, count, out); break;
    case 4: few_distances(g, lane, 4, count, out); break;
    default: any_distances(g, lane, j, count, out);
    }
}

static int distances(const pb_members *bank, const pb_detections *seen, double *out)
{
    group g;
    idx j = seen->j, count = seen->count, padded = (count + LANES - 1) / LANES * LANES;
    void *memory = lay_out(&g, bank->n, j, (j + 1) * padded);
    if (!memory)
        return PB_NO_MEMORY;
    for (idx d = 0; d < padded; d++)
        for (idx i = 0; i < j; i++)
            g.scalars[(d / LANES * j + i) * LANES + d % LANES] = d < count ? seen->ys[d * j + i] : 0;
    double *spare = g.scalars + j * padded;
    for (idx first = 0; first < bank->members; first += WIDTH) {
        g.count = in_order(g.rows, first, bank->members);
        if (!first) {
            load(g.dense, (pb_stack){seen->C, 0}, g.rows, j, g.n, WHOLE);
            compress(&g, g.dense, j);
        }
        if (!first || seen->R.stride)
            load(g.noise, seen->R, g.rows, j, j, LOWER);
        load_members(&g, bank->means, bank->covs);
        if (!whiten(&g, j))
            return finish(memory, PB_DECLINED);
        for (idx lane = 0; lane < g.count; lane++) {
            /* A row's padding spills into the next rows, which are written later. */
            idx start = (first + lane) * count;
            int fits = start + padded <= bank->members * count;
            member_distances(&g, lane, j, padded, fits ? out + start : spare);
            if (!fits)
                memcpy(out + start, spare, count * sizeof(double));
        }
    }
    return finish(memory, PB_DONE);
}

/* ---- Updating ---- */

/* Mix the rows of C into `sparse` ones with independent noises, whose variances are the diagonal of
 * `factors`. A missing output becomes a row of zeros with variance 1, which changes nothing.
 * Returns whether every output has noise of its own, beyond doubt. */
static int decorrelate(group *g, idx j)
{
    idx n = g->n;
    wide zero = wide_all(0), exact = zero;
    for (idx i = 0; i < j; i++) {
        for (idx l = 0; l <= i; l++)
            g->factors[i * j + l] = wide_mul(wide_mul(g->seen[i], g->seen[l]), g->noise[i * j + l]);
        g->factors[i * j + i] = wide_add(g->factors[i * j + i], wide_sub(wide_all(1), g->seen[i]));
    }
    factor(g, j);
    for (idx i = 0; i < j; i++) {
        wide *c = g->room + i * n;
        wide least = wide_mul(wide_all(PB_SUSPECT), wide_mul(g->seen[i], g->noise[i * j + i]));
        exact = wide_if_less(wide_abs(least), g->factors[i * j + i], exact, wide_all(1));
        for (idx k = 0; k < n; k++)
            c[k] = wide_mul(g->seen[i], g->dense[i * n + k]);
        for (idx l = 0; l < i; l++)
            lanes_add_multiple(n, c, wide_sub(zero, g->factors[i * j + l]), g->room + l * n);
    }
    compress(g, g->room, j);
    return is_zero(exact);
}

/* An update that shrinks no variance by more than this loses under three digits as P -= k u'. */
#define MILD 1e3

/* After P -= k u', for u = P c' and the gain k, take off the part of its rounding error that c
 * sees. This is as good as Joseph's form, and needs only the lower triangle. */
static void mend(group *g, const wide_row *c, const wide *r, const wide *precision)
{
    idx n = g->n;
    wide *u = g->room, *k = u + n, *error = k + n;
    for (idx a = 0; a < n; a++)
        k[a] = wide_mul(*precision, u[a]);
    lanes_project(n, g->P, c, error);
    lanes_add_multiple(n, error, wide_sub(wide_all(0), *r), k);
    lanes_add_multiple(n, error, wide_mul(wide_all(-0.5), lanes_dot(c, error)), k);
    for (idx a = 0; a < n; a++) {
        wide *row = g->P + a * n, gain = k[a], own = error[a];
        for (idx b = 0; b <= a; b++)
            row[b] = wide_sub_product(wide_sub_product(row[b], gain, error[b]), own, k[b]);
    }
}

/* Take in `ys` one output at a time, and return the log-likelihoods. */
PB_INLINE wide observe(group *g, idx j)
{
    idx n = g->n;
    wide zero = wide_all(0), one = wide_all(1), deviance = zero, *u = g->room;
    for (idx i = 0; i < j; i++) {
        const wide_row *c = g->sparse + i;
        wide r = g->factors[i * j + i];
        for (idx l = 0; l < i; l++)
            g->ys[i] = wide_sub_product(g->ys[i], g->factors[i * j + l], g->ys[l]);
        lanes_project(n, g->P, c, u);
        wide signal = lanes_dot(c, u), v = wide_sub(g->ys[i], lanes_dot(c, g->x));
        wide f = wide_add(wide_if_less(signal, zero, zero, signal), r), precision = wide_div(one, f);
        lanes_add_multiple(n, g->x, wide_mul(precision, v), u);
        lanes_condition(n, g->P, precision, u);
        if (!is_zero(wide_if_less(f, wide_mul(wide_all(MILD), r), zero, one)))
            mend(g, c, &r, &precision);
        deviance = wide_add_product(deviance, g->seen[i], wide_all(PB_LOG_2PI));
        deviance = wide_add_product(wide_add(deviance, wide_log(f)), wide_mul(v, precision), v);
    }
    return wide_sub_product(zero, wide_all(0.5), deviance);
}

/* Put the members `rows` in the lanes, stopping before one that is there already. */
static idx until_repeated(idx *lanes, const idx *rows, idx left)
{
    idx count = 0;
    for (int repeated = 0; count < WIDTH && count < left; count++) {
        for (idx lane = 0; lane < count; lane++)
            repeated |= rows[lane] == rows[count];
        if (repeated)
            break;
    }
    for (idx lane = 0; lane < WIDTH; lane++)
        lanes[lane] = rows[lane < count ? lane : count - 1];
    return count;
}

static int update(const pb_members *bank, const pb_detections *seen, const idx *rows,
                  double *means, double *covs, double *log_likelihoods)
{
    group g;
    idx j = seen->j, detections[WIDTH];
    void *memory = lay_out(&g, bank->n, j, 0);
    if (!memory)
        return PB_NO_MEMORY;
    int reusable = 0; /* whether the last group had one R and no missing output */
    for (idx first = 0; first < seen->count; first += g.count) {
        g.count = until_repeated(g.rows, rows + first, seen->count - first);
        in_order(detections, first, first + g.count);
        if (!first)
            load(g.dense, (pb_stack){seen->C, 0}, detections, j, g.n, WHOLE);
        if (!first || seen->R.stride)
            load(g.noise, seen->R, detections, j, j, LOWER);
        load(g.ys, (pb_stack){seen->ys, j}, detections, 1, j, WHOLE);
        wide zero = wide_all(0), missing = zero;
        for (idx i = 0; i < j; i++) {
            g.seen[i] = wide_if_less(g.ys[i], wide_all(INFINITY), wide_all(1), zero);
            g.ys[i] = wide_if_less(zero, g.seen[i], g.ys[i], zero);
            missing = wide_add(missing, wide_sub(wide_all(1), g.seen[i]));
        }
        if ((!reusable || !is_zero(missing)) && !decorrelate(&g, j))
            return finish(memory, PB_DECLINED);
        reusable = !seen->R.stride && is_zero(missing);
        load_members(&g, means, covs);
        wide scores = observe(&g, j);
        store_members(&g, means, covs);
        store(log_likelihoods, &scores, detections, 1);
    }
    return finish(memory, PB_DONE);
}

const pb_bank_kernels PB_EXPORT(pb_bank) = {predict, distances, update};
