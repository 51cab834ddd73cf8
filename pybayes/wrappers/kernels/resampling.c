/* Resampling lays the weights end to end over N places and gives each place to the particle under
 * its point. No loop branches on a weight: each particle writes its number at its first place,
 * where the next one overwrites it if it has no offspring, and a running maximum fills the rest.
 */
#include "resampling.h"

#include "resampling_weights.h"

/* Positions are counted in 2^-31 of a place, since integers add in one cycle. */
enum { FRACTION_BITS = 31 };
#define PLACE ((uint64_t)1 << FRACTION_BITS)

/* An expected count this close below a whole number is that number, spoilt by rounding. */
#define WHOLE (1 + 0x1p-40)

static int block_sums(const void *task, ptrdiff_t first, ptrdiff_t count)
{
    const pb_cloud_job *job = task;
    job->partials[first / job->block] = sum_of(job->weights + first, count);
    return 0;
}

/* Turns the blocks' sums into the weight before each, and the total. Returns 0 if unfit. */
static int lay_out(const pb_cloud_job *job)
{
    ptrdiff_t blocks = pb_blocks(job);
    double total = 0;
    for (ptrdiff_t b = 0; b < blocks; b++) {
        double sum = job->partials[b];
        if (!(sum >= 0))
            return 0;
        job->partials[b] = total;
        total += sum;
    }
    job->partials[blocks] = total;
    return total > 0 && total < INFINITY;
}

/* How many of the points k + uniforms[k * step] lie at or below a position. */
PB_INLINE uint64_t points_below(uint64_t position, const double *uniforms, ptrdiff_t step,
                                uint64_t count)
{
    uint64_t place = position >> FRACTION_BITS;
    double uniform = uniforms[step ? (place < count ? place : count) : 0];
    return (position + (PLACE - 1 - (uint64_t)(int64_t)(uniform * PLACE))) >> FRACTION_BITS;
}

static void fill_gaps(ptrdiff_t *index, ptrdiff_t start, ptrdiff_t end)
{
    ptrdiff_t latest = 0;
    for (ptrdiff_t k = start; k < end; k++)
        index[k] = latest = index[k] > latest ? index[k] : latest;
}

/* One past the last particle with any weight: the places that rounding leaves over go to it. */
static ptrdiff_t weighted_end(const double *weights, ptrdiff_t first, ptrdiff_t end)
{
    while (end > first + 1 && weights[end - 1] == 0)
        end--;
    return end;
}

PB_INLINE void spaced_block(const pb_cloud_job job, ptrdiff_t first, ptrdiff_t count,
                            ptrdiff_t step)
{
    const double *before = job.partials + first / job.block;
    double total = job.partials[pb_blocks(&job)], length = (double)job.count * PLACE;
    uint64_t position = (uint64_t)(before[0] / total * length);
    uint64_t start = points_below(position, job.uniforms, step, job.count);
    uint64_t limit = (uint64_t)(before[1] / total * length);
    uint64_t end = points_below(limit, job.uniforms, step, job.count);
    if (start >= end || end > (uint64_t)job.count)
        return;

    memset(job.index + start, 0, (end - start) * sizeof *job.index);
    double scale = length / total;
    ptrdiff_t last = weighted_end(job.weights, first, first + count);
    for (ptrdiff_t i = first; i < last; i++) {
        uint64_t place = points_below(position, job.uniforms, step, job.count);
        if (PB_UNLIKELY(place >= end))
            break;
        job.index[place] = i;
        position += (uint64_t)(int64_t)(job.weights[i] * scale + 0.5);
    }
    fill_gaps(job.index, start, end);
}

/* Systematic and stratified resampling. A block fills the places that its weights cover. */
static int spaced(const void *task, ptrdiff_t first, ptrdiff_t count)
{
    const pb_cloud_job *job = task;
    if (job->uniform_step)
        spaced_block(*job, first, count, 1);
    else
        spaced_block(*job, first, count, 0);
    return 0;
}

/* `count` sorted independent points on [0, length], as sums of exponential gaps, and then four
 * that lie beyond everything. */
static void sorted_points(double *points, const double *uniforms, ptrdiff_t count, double length)
{
    ptrdiff_t i = 0;
    for (; i + LANES <= count + 1; i += LANES)
        vec_store(points + i, vec_log_normal(vec_load(uniforms + i), vec_all(0)));
    for (; i <= count; i++)
        points[i] = log(uniforms[i]);
    double sum = 0;
    for (i = 0; i <= count; i++)
        points[i] = sum -= points[i];
    for (i = 0; i < count; i++)
        points[i] *= length / sum;
    column_fill(points + count, LANES, INFINITY);
}

/* The first of the sorted points, from `at` on, that is not below `edge`. Four are compared at a
 * time, since few particles have more offspring and so the loop's branch is predictable. */
PB_INLINE ptrdiff_t pass_points(const double *points, ptrdiff_t at, double edge)
{
    int passed;
    do {
        const double *next = points + at;
        passed = (next[0] < edge) + (next[1] < edge) + (next[2] < edge) + (next[3] < edge);
        at += passed;
    } while (PB_UNLIKELY(passed == LANES));
    return at;
}

/* Multinomial resampling; or residual, which draws only the places that the whole parts of the
 * expected counts leave. `out` is room for count + 4 points. */
static void independent(const pb_cloud_job *task, int residual)
{
    const pb_cloud_job job = *task;
    double scale = job.count / job.partials[pb_blocks(&job)], to_whole = residual ? WHOLE : 0;
    size_t count = job.count, left = count;
    for (size_t i = 0; residual && i < count; i++)
        left -= (size_t)(ptrdiff_t)(job.weights[i] * scale * to_whole);
    left = left <= count ? left : 0;
    sorted_points(job.out, job.uniforms, left, (double)left);

    memset(job.index, 0, count * sizeof *job.index);
    size_t certain = 0, drawn = 0;
    double edge = 0;
    ptrdiff_t last = weighted_end(job.weights, 0, job.count);
    for (ptrdiff_t i = 0; i < last && certain + drawn < count; i++) {
        job.index[certain + drawn] = i;
        double expected = job.weights[i] * scale;
        ptrdiff_t whole = (ptrdiff_t)(expected * to_whole);
        certain += (size_t)whole;
        edge += expected - whole;
        drawn = pass_points(job.out, drawn, edge);
    }
    fill_gaps(job.index, 0, job.count);
}

PB_INLINE void take_width(const pb_cloud_job job, ptrdiff_t first, ptrdiff_t count, ptrdiff_t width)
{
    const ptrdiff_t *index = job.index;
    ptrdiff_t row = first, end = first + count;
    for (; width == 1 && row + LANES <= end; row += LANES)
        vec_store(job.out + row, vec_of(job.points[index[row]], job.points[index[row + 1]],
                                        job.points[index[row + 2]], job.points[index[row + 3]]));
    for (; row < end; row++)
        memcpy(job.out + row * width, job.points + index[row] * width, width * sizeof(double));
}

/* An index outside [0, rows) makes one of two terms negative, which a vectorised loop can see. */
static int all_among(const ptrdiff_t *index, ptrdiff_t count, ptrdiff_t rows)
{
    size_t signs = 0;
    for (ptrdiff_t i = 0; i < count; i++)
        signs |= (size_t)index[i] | ((size_t)rows - 1 - (size_t)index[i]);
    return (ptrdiff_t)signs >= 0;
}

/* out = points[index]. A width known to the compiler turns each copy into a move or two. */
static int take(const void *task, ptrdiff_t first, ptrdiff_t count)
{
    const pb_cloud_job *job = task;
    if (!all_among(job->index + first, count, job->source_rows)) {
        *job->stray = 1;
        return 0;
    }
    switch (job->width) {
    case 1: take_width(*job, first, count, 1); break;
    case 2: take_width(*job, first, count, 2); break;
    case 3: take_width(*job, first, count, 3); break;
    case 4: take_width(*job, first, count, 4); break;
    default: take_width(*job, first, count, job->width);
    }
    return 0;
}

/* out = [points, extra] */
static int join(const void *task, ptrdiff_t first, ptrdiff_t count)
{
    const pb_cloud_job job = *(const pb_cloud_job *)task;
    ptrdiff_t width = job.width + job.extra_width;
    if (job.width == 1 && job.extra_width == 1) { /* an interleaving, which compilers vectorise */
        double shared = job.extra[0];
        for (ptrdiff_t i = first; i < first + count; i++) {
            job.out[2 * i] = job.points[i];
            job.out[2 * i + 1] = job.extra_step ? job.extra[i] : shared;
        }
        return 0;
    }
    for (ptrdiff_t row = first; row < first + count; row += TILE) {
        int height = tile_height(first + count - row);
        for (ptrdiff_t k = 0; k < width; k++) {
            ptrdiff_t step = k < job.width ? job.width : job.extra_step;
            const double *from = k < job.width ? job.points + k : job.extra + (k - job.width);
            for (ptrdiff_t i = row; i < row + height; i++)
                job.out[i * width + k] = from[i * step];
        }
    }
    return 0;
}

const pb_resampling_table PB_EXPORT(pb_resampling) = {
    exponentiate, merge_weights, rescale, block_moments, merge_moments, add_average,
    block_sums,   lay_out,       spaced,  independent,   take,          join,
};
