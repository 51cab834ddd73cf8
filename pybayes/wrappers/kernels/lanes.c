/* The lane filter: WIDTH members at a time go through the whole series. */
#include "lanes.h"

#include "lanes_diffuse.h"

#define PB_REACHED 0.1       /* as in _lanes.py */
#define PB_PATIENCE 20000000 /* operations between looks at Ctrl-C */

/* A product of many positive numbers, as fraction * 2^exponent: one logarithm serves them all. */
typedef struct {
    wide fraction, exponent;
} product;

PB_INLINE void normalise(vec *fraction, vec *exponent)
{
    bits pattern = vec_as_bits(*fraction);
    vec biased = bits_as_vec(bits_or(bits_right(pattern, 52), vec_as_bits(vec_all(0x1p52))));
    *exponent = vec_add(*exponent, vec_sub(biased, vec_all(0x1p52 + 1023)));
    pattern = bits_and(pattern, bits_all(0x000fffffffffffff));
    *fraction = bits_as_vec(bits_or(pattern, vec_as_bits(vec_all(1))));
}

PB_INLINE void multiply(product *p, wide factor)
{
    p->fraction = wide_mul(p->fraction, factor);
    normalise(&p->fraction.low, &p->exponent.low);
    normalise(&p->fraction.high, &p->exponent.high);
}

/* A term that changes with the step. */
typedef struct {
    ptrdiff_t term, position;
} cursor;

typedef struct {
    product determinant;
    wide rank, pivot_share;
    const pb_lane_model *model;
    const pb_lane_job *job;
    ptrdiff_t member, count; /* the first of those in the lanes, and how many are left */
    wide *values;            /* (1 + slots): the constant 1 comes first */
    wide_entry *entries;     /* one for each term. In Q and cov, `column` is the place in P */
    wide_row *A, C;
    cursor *cursors;
    ptrdiff_t moving, varying; /* how many rows A has, and how many cursors there are */
    wide *P, *columns, *means; /* `columns` are the free ones and then the `means` */
    wide *cross, *row, *squares, *room;
    regression diffuse;
    ptrdiff_t earliest, work; /* the first step for a collapse; operations since the last look */
} filter;

/* ---- The matrices ---- */

PB_INLINE void evaluate(filter *f, ptrdiff_t index, ptrdiff_t position)
{
    const pb_lane_model *model = f->model;
    const pb_term *term = model->terms + index;
    ptrdiff_t row = term->rows ? term->rows[position] : term->row;
    ptrdiff_t column = term->columns ? term->columns[position] : term->column;
    double weight = term->weights ? term->weights[position] : term->weight;
    int symmetric = (index >= model->bounds[PB_Q] && index < model->bounds[PB_Q + 1])
                    || (index >= model->bounds[PB_COV] && index < model->bounds[PB_COV + 1]);
    f->entries[index].value = wide_mul(wide_all(weight), f->values[1 + term->slot]);
    f->entries[index].column = symmetric ? lanes_at(model->n, row, column) : column;
}

PB_INLINE void add_terms(const filter *f, int matrix, wide *to)
{
    const wide_entry *end = f->entries + f->model->bounds[matrix + 1];
    for (const wide_entry *e = f->entries + f->model->bounds[matrix]; e < end; e++)
        to[e->column] = wide_add(to[e->column], e->value);
}

PB_INLINE wide sum_of_terms(const filter *f, int matrix)
{
    wide sum = wide_all(0);
    for (ptrdiff_t i = f->model->bounds[matrix]; i < f->model->bounds[matrix + 1]; i++)
        sum = wide_add(sum, f->entries[i].value);
    return sum;
}

/* The step by which every regressor has been seen at a fair share of its largest size. */
static ptrdiff_t earliest_collapse(const pb_lane_model *model, const pb_lane_job *job)
{
    ptrdiff_t earliest = 0;
    for (ptrdiff_t i = model->bounds[PB_C]; i < model->bounds[PB_C + 1]; i++) {
        const pb_term *term = model->terms + i;
        if (!term->weights)
            continue;
        double largest = 0;
        for (ptrdiff_t t = 0; t < term->period; t++)
            largest = fabs(term->weights[t]) > largest ? fabs(term->weights[t]) : largest;
        ptrdiff_t t = 0;
        for (; t < job->steps; t++)
            if (!isnan(job->ys[t])
                && fabs(term->weights[(job->first + t) % term->period]) >= PB_REACHED * largest)
                break;
        earliest = t > earliest ? t : earliest;
    }
    return earliest;
}

/* ---- Into the lanes and out of them ---- */

static void begin(filter *f)
{
    const pb_lane_model *model = f->model;
    const pb_lane_job *job = f->job;
    ptrdiff_t n = model->n, series = job->series, k = job->resume ? 0 : model->directions;
    f->values[0] = wide_all(1);
    for (ptrdiff_t slot = 0; slot < job->slots; slot++)
        wide_gather(f->values + 1 + slot, job->values + f->member * job->slots + slot, job->slots,
                    f->count);
    f->varying = 0;
    for (ptrdiff_t i = 0; i < model->bounds[PB_MATRICES]; i++)
        if (model->terms[i].period)
            f->cursors[f->varying++] = (cursor){i, job->first % model->terms[i].period};
        else
            evaluate(f, i, 0);

    memset(f->P, 0, (size_t)(f->cross - f->P) * sizeof(wide)); /* see `lay_out` */
    f->determinant = (product){wide_all(1), wide_all(0)};
    f->rank = wide_all(0), f->pivot_share = wide_all(1);
    f->diffuse.k = k, f->diffuse.width = k + series;
    if (job->resume) {
        for (ptrdiff_t i = 0; i < series * n; i++)
            wide_gather(f->means + i, job->means + f->member * series * n + i, series * n, f->count);
        for (ptrdiff_t i = 0; i < n * n; i++)
            wide_gather(f->P + i, job->covs + f->member * n * n + i, n * n, f->count);
        return;
    }
    add_terms(f, PB_COV, f->P);
    for (ptrdiff_t i = model->bounds[PB_DIFFUSE]; i < model->bounds[PB_DIFFUSE + 1]; i++) {
        wide *entry = f->columns + model->terms[i].row * n + model->terms[i].column;
        *entry = wide_add(*entry, f->entries[i].value);
    }
}

static void collapse(filter *f)
{
    wide zero = wide_all(0), one = wide_all(1);
    for (ptrdiff_t j = 0; j < f->diffuse.k; j++) {
        wide pivot = f->diffuse.pivots[j], length = f->diffuse.lengths[j];
        multiply(&f->determinant, wide_if_less(zero, pivot, pivot, one));
        f->rank = wide_add(f->rank, wide_if_less(zero, pivot, one, zero));
        wide share = wide_if_less(zero, length, wide_div(pivot, length), one);
        f->pivot_share = wide_if_less(share, f->pivot_share, share, f->pivot_share);
    }
    regression_collapse(&f->diffuse, f->model->n, f->columns, f->P);
}

static void finish(filter *f, ptrdiff_t seen)
{
    const pb_lane_job *job = f->job;
    ptrdiff_t n = f->model->n, series = job->series, stride = PB_SQUARES + series;
    collapse(f);
    wide totals[PB_SQUARES];
    totals[PB_LOG_DET] = wide_add_product(wide_log(f->determinant.fraction),
                                          f->determinant.exponent, wide_all(0.6931471805599453));
    /* The product has no room for NaN, so a failure shows in the squares, and is passed on. */
    totals[PB_LOG_DET] = wide_add_product(totals[PB_LOG_DET], wide_all(0), f->squares[0]);
    totals[PB_COUNT] = wide_sub(wide_all((double)seen), f->rank);
    totals[PB_PIVOT_SHARE] = f->pivot_share;
    for (ptrdiff_t i = 0; i < stride; i++)
        wide_scatter(i < PB_SQUARES ? totals + i : f->squares + i - PB_SQUARES,
                     job->totals + f->member * stride + i, stride, f->count);
    if (!job->means)
        return;
    for (ptrdiff_t i = 0; i < series * n; i++)
        wide_scatter(f->means + i, job->means + f->member * series * n + i, series * n, f->count);
    for (ptrdiff_t i = 0; i < n; i++)
        for (ptrdiff_t j = 0; j < n; j++)
            wide_scatter(f->P + lanes_at(n, i, j), job->covs + (f->member * n + i) * n + j, n * n,
                         f->count);
}

/* Write the prediction of y, which is minus the innovation of y = 0. */
static void record(filter *f, ptrdiff_t place, const wide *offset, wide *variance)
{
    const pb_lane_job *job = f->job;
    ptrdiff_t n = f->model->n, k = f->diffuse.k, series = job->series, keep = job->keep;
    for (ptrdiff_t l = 0; l < k + series; l++) {
        wide output = lanes_dot(&f->C, f->means + (l - k) * n);
        f->row[l] = l < k ? output : wide_add(output, *offset);
    }
    regression_predict(&f->diffuse, f->row, variance);
    wide_scatter(variance, job->variances + f->member * keep + place, keep, f->count);
    for (ptrdiff_t s = 0; s < series; s++)
        wide_scatter(f->row + k + s, job->predictions + (f->member * series + s) * keep + place,
                     series * keep, f->count);
}

/* ---- The series ---- */

PB_INLINE void update(filter *f, const double *y, wide offset, wide variance)
{
    ptrdiff_t n = f->model->n, k = f->diffuse.k, series = f->job->series, steps = f->job->steps;
    wide zero = wide_all(0), precision = wide_div(wide_all(1), variance);
    precision = wide_if_less(zero, precision, precision, wide_all(NAN));
    multiply(&f->determinant, variance);
    lanes_condition(n, f->P, precision, f->cross);
    for (ptrdiff_t s = -k; s < series; s++) {
        wide *x = f->means + s * n, target = s < 0 ? zero : wide_sub(wide_all(y[s * steps]), offset);
        wide innovation = wide_sub(target, lanes_dot(&f->C, x));
        wide weighted = wide_mul(precision, innovation);
        lanes_add_multiple(n, x, weighted, f->cross);
        if (k)
            f->row[k + s] = innovation;
        else
            f->squares[s] = wide_add_product(f->squares[s], weighted, innovation);
    }
    if (k) {
        *f->room = precision;
        regression_add(&f->diffuse, f->row, f->room, f->squares);
    }
}

static int sweep(filter *f)
{
    const pb_lane_job *job = f->job;
    ptrdiff_t n = f->model->n, seen = 0, next_try = f->model->directions;
    begin(f);
    for (ptrdiff_t t = 0; t < job->steps; t++) {
        for (cursor *c = f->cursors; c < f->cursors + f->varying; c++) {
            evaluate(f, c->term, c->position);
            c->position = c->position + 1 < f->model->terms[c->term].period ? c->position + 1 : 0;
        }
        int observed = !isnan(job->ys[t]), kept = t >= job->steps - job->keep;
        if (observed || kept) {
            lanes_project(n, f->P, &f->C, f->cross);
            wide variance = wide_add(sum_of_terms(f, PB_R), lanes_dot(&f->C, f->cross));
            wide offset = sum_of_terms(f, PB_OFFSET);
            if (kept) {
                f->room[0] = offset, f->room[1] = variance;
                record(f, t - job->steps + job->keep, f->room, f->room + 1);
            }
            if (observed)
                update(f, job->ys + t, offset, variance);
        }
        seen += observed;
        if (f->diffuse.k && seen >= next_try && t >= f->earliest) {
            if (regression_is_settled(&f->diffuse, f->room))
                collapse(f);
            next_try = seen + 1 + seen / 4;
        }
        for (ptrdiff_t s = -f->diffuse.k; s < job->series; s++)
            lanes_predict_mean(f->means + s * n, f->A, f->moving, f->room);
        lanes_predict_cov(n, f->P, f->A, f->moving, f->room);
        add_terms(f, PB_Q, f->P);

        f->work += (n + 8) * (n + f->diffuse.width + f->model->bounds[PB_R]);
        if (f->work > PB_PATIENCE) {
            if (job->interrupted())
                return PB_LANES_INTERRUPTED;
            f->work = 0;
        }
    }
    finish(f, seen);
    return PB_LANES_DONE;
}

/* Give each array its part of one allocation, which is returned. */
static void *lay_out(filter *f)
{
    ptrdiff_t n = f->model->n, k = f->model->directions, series = f->job->series;
    ptrdiff_t terms = f->model->bounds[PB_MATRICES], rows = f->model->bounds[PB_A + 1];
    struct {
        wide **array;
        ptrdiff_t size;
    } parts[] = {
        /* Those before `cross` start at zero. */
        {&f->P, n * n},
        {&f->columns, k * n},
        {&f->means, series * n},
        {&f->squares, series},
        {&f->diffuse.pivots, k},
        {&f->diffuse.lengths, k},
        {&f->diffuse.U, k * (k + series)},
        {&f->cross, n},
        {&f->row, k + series},
        {&f->room, (rows < n ? rows : n) * n + 2 * k + 2},
        {&f->values, 1 + f->job->slots},
    };
    size_t count = sizeof parts / sizeof *parts, size = sizeof(wide);
    for (size_t i = 0; i < count; i++)
        size += (size_t)parts[i].size * sizeof(wide);
    size += (size_t)terms * (sizeof(wide_entry) + sizeof(wide_row) + sizeof(cursor));
    char *memory = malloc(size);
    if (!memory)
        return NULL;
    wide *next = (wide *)(memory + sizeof(wide) - (uintptr_t)memory % sizeof(wide));
    for (size_t i = 0; i < count; next += parts[i++].size)
        *parts[i].array = next;
    f->entries = (wide_entry *)next;
    f->A = (wide_row *)(f->entries + terms);
    f->cursors = (cursor *)(f->A + terms);
    return memory;
}

static int run(const pb_lane_model *model, const pb_lane_job *job)
{
    filter f = {.model = model, .job = job};
    void *memory = lay_out(&f);
    if (!memory)
        return PB_LANES_NO_MEMORY;
    const ptrdiff_t *bounds = model->bounds;
    for (ptrdiff_t i = 0; i < bounds[PB_A + 1]; i++) {
        if (!i || model->terms[i].row != model->terms[i - 1].row)
            f.A[f.moving++] = (wide_row){f.entries + i, 0, model->terms[i].row};
        f.A[f.moving - 1].count++;
    }
    f.C = (wide_row){f.entries + bounds[PB_C], bounds[PB_C + 1] - bounds[PB_C], 0};
    f.earliest = model->directions ? earliest_collapse(model, job) : 0;

    int status = PB_LANES_DONE;
    for (; f.member < job->members && status == PB_LANES_DONE; f.member += WIDTH) {
        f.count = job->members - f.member;
        status = sweep(&f);
    }
    free(memory);
    return status;
}

const pb_lanes_kernels PB_EXPORT(pb_lanes) = {run};
