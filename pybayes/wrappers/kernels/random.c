/* Four interleaved xoshiro256++ generators (Blackman and Vigna), seeded through SplitMix64.
 * Normal numbers come from the Box-Muller transform, which has no branch and so vectorises, and
 * gamma numbers from Marsaglia and Tsang's rejection method.
 */
#include "random.h"

#include "tile.h"
#include "vecmath.h"

typedef struct {
    bits word[4];
} stream;

/* Output number `position` of SplitMix64. */
PB_INLINE uint64_t split_mix(uint64_t seed, uint64_t position)
{
    uint64_t z = seed + (position + 1) * 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return z ^ z >> 31;
}

static stream stream_at(const uint64_t key[2], ptrdiff_t first)
{
    stream source;
    for (int i = 0; i < 4; i++) {
        uint64_t seed = key[i % 2], at = 16 * (uint64_t)first + 4 * i;
        source.word[i] = bits_of(split_mix(seed, at), split_mix(seed, at + 1),
                                 split_mix(seed, at + 2), split_mix(seed, at + 3));
    }
    return source;
}

PB_INLINE bits rotate(bits a, int by) { return bits_or(bits_left(a, by), bits_right(a, 64 - by)); }

PB_INLINE bits next_bits(stream *source)
{
    bits *s = source->word;
    bits result = bits_add(rotate(bits_add(s[0], s[3]), 23), s[0]), shifted = bits_left(s[1], 17);
    s[2] = bits_xor(s[2], s[0]);
    s[3] = bits_xor(s[3], s[1]);
    s[1] = bits_xor(s[1], s[2]);
    s[0] = bits_xor(s[0], s[3]);
    s[2] = bits_xor(s[2], shifted);
    s[3] = rotate(s[3], 45);
    return result;
}

/* (k + 1/2) / 2^52 for the top 52 bits k: never 0 or 1. */
PB_INLINE vec to_uniform(bits random)
{
    vec one_to_two = bits_as_vec(bits_or(bits_right(random, 12), vec_as_bits(vec_all(1))));
    return vec_sub(one_to_two, vec_all(1 - 0x1p-53));
}

static void column_uniforms(double *column, int height, stream *source)
{
    stream local = *source; /* so that it stays in registers */
    for (ptrdiff_t i = 0; i < height; i += LANES)
        vec_store(column + i, to_uniform(next_bits(&local)));
    *source = local;
}

/* A uniform point on the unit circle. The top bits give an angle within pi/4 of zero, where short
 * Taylor series are exact to rounding; the lowest two reflect it into any quadrant. */
PB_INLINE void to_circle(bits random, vec *x, vec *y)
{
    static const double sine_series[] = {
        1,           -1. / 6,        1. / 120,        -1. / 5040,
        1. / 362880, -1. / 39916800, 1. / 6227020800, -1. / 1307674368000,
    };
    static const double cosine_series[] = {
        -1. / 2,       1. / 24,        -1. / 720,         1. / 40320,
        -1. / 3628800, 1. / 479001600, -1. / 87178291200, 1. / 20922789888000,
    };
    vec angle = vec_mul(vec_sub(to_uniform(random), vec_all(0.5)), vec_all(1.5707963267948966));
    vec square = vec_mul(angle, angle);
    vec sine = vec_mul(angle, vec_polynomial(square, sine_series, 8));
    vec cosine = vec_add_product(vec_all(1), square, vec_polynomial(square, cosine_series, 8));
    cosine = bits_as_vec(bits_xor(vec_as_bits(cosine), bits_left(random, 63)));
    bits swap = bits_sub(bits_all(0), bits_and(bits_right(random, 1), bits_all(1)));
    *x = vec_select(swap, sine, cosine);
    *y = vec_select(swap, cosine, sine);
}

/* Writes up to 7 numbers past `height`. The radii and the angles have a loop each, since the CPU
 * overlaps the long chains of successive turns only if each turn is short. */
static void column_normals(double *column, int height, stream *source)
{
    stream local = *source;
    for (ptrdiff_t i = 0; i < height; i += 2 * LANES) {
        vec_store(column + i, to_uniform(next_bits(&local)));
        vec_store(column + i + LANES, bits_as_vec(next_bits(&local)));
    }
    *source = local;
    for (ptrdiff_t i = 0; i < height; i += 2 * LANES)
        vec_store(column + i, vec_log_normal(vec_load(column + i), vec_all(0)));
    for (ptrdiff_t i = 0; i < height; i += 2 * LANES) {
        vec x, y, radius = vec_sqrt(vec_mul(vec_load(column + i), vec_all(-2)));
        to_circle(vec_as_bits(vec_load(column + i + LANES)), &x, &y);
        vec_store(column + i, vec_mul(radius, x));
        vec_store(column + i + LANES, vec_mul(radius, y));
    }
}

PB_INLINE int fill(void (*draw)(double *, int, stream *), const pb_draw_job *job, ptrdiff_t first,
                   ptrdiff_t count)
{
    stream source = stream_at(job->key, first);
    double last[TILE], *out = job->out + first * job->n;
    ptrdiff_t remaining = count * job->n;
    for (; remaining >= TILE; remaining -= TILE, out += TILE)
        draw(out, TILE, &source);
    draw(last, (int)remaining, &source);
    column_write(last, (int)remaining, out, 1);
    return 0;
}

static int uniforms(const void *job, ptrdiff_t first, ptrdiff_t count)
{
    return fill(column_uniforms, job, first, count);
}

static int normals(const void *job, ptrdiff_t first, ptrdiff_t count)
{
    return fill(column_normals, job, first, count);
}

/* out = A c + b + root' z */
static int linear_gauss(const void *task, ptrdiff_t first, ptrdiff_t count)
{
    const pb_draw_job job = *(const pb_draw_job *)task;
    stream source = stream_at(job.key, first);
    workspace work;
    if (!workspace_open(&work, job.m + job.n + 1))
        return -1;
    double *sum = work.columns, *conds = sum + TILE, *noise = conds + job.m * TILE;
    for (ptrdiff_t row = first; row < first + count; row += TILE) {
        int height = tile_height(first + count - row);
        tile_read(conds, height, job.conds + row * job.m, job.m, job.m);
        for (ptrdiff_t k = 0; k < job.n; k++) {
            column_normals(noise + k * TILE, height, &source);
            column_fill(sum, height, job.b[k]);
            column_combine(sum, height, 1, job.A + k * job.m, 1, conds, job.m);
            column_combine(sum, height, 1, job.root + k, job.n, noise, k + 1);
            column_write(sum, height, job.out + row * job.n + k, job.n);
        }
    }
    workspace_close(&work);
    return 0;
}

/* out = location + sqrt(spread) z */
static int scalar_gauss(const void *task, ptrdiff_t first, ptrdiff_t count)
{
    const pb_draw_job job = *(const pb_draw_job *)task;
    stream source = stream_at(job.key, first);
    double noise[TILE], means[TILE], variances[TILE];
    for (ptrdiff_t row = first; row < first + count; row += TILE) {
        int height = tile_height(first + count - row);
        column_normals(noise, height, &source);
        column_read(means, height, job.locations + row, 1);
        column_read(variances, height, job.spreads + row, 1);
        for (ptrdiff_t i = 0; i < height; i += LANES) {
            vec scale = vec_sqrt(vec_max(vec_load(variances + i), vec_all(0)));
            vec_store(noise + i, vec_add_product(vec_load(means + i), scale, vec_load(noise + i)));
        }
        column_write(noise, height, job.out + row, 1);
    }
    return 0;
}

/* Gamma numbers for shape >= 1, in a column with LANES spare places. With d = shape - 1/3 and
 * v = (1 + z / sqrt(9 d))^3, the candidate d v is accepted if log u < z^2 / 2 + d (1 - v + log v).
 */
static void column_gammas(double *column, int height, double shape, stream *source)
{
    vec one = vec_all(1), d = vec_all(shape - 1. / 3), c = vec_all(1 / sqrt(9 * shape - 3));
    double candidates[TILE], margins[TILE];
    int found = 0;
    while (found < height) {
        int tries = height - found;
        column_normals(candidates, tries, source);
        column_uniforms(margins, tries, source);
        for (ptrdiff_t i = 0; i < tries; i += LANES)
            vec_store(margins + i, vec_log_normal(vec_load(margins + i), vec_all(0)));
        for (ptrdiff_t i = 0; i < tries; i += LANES) {
            vec z = vec_load(candidates + i), root = vec_add_product(one, c, z);
            /* A negative v becomes one so small that it is always rejected. */
            vec v = vec_max(vec_mul(root, vec_mul(root, root)), vec_all(DBL_MIN));
            vec bound = vec_mul(d, vec_add(vec_sub(one, v), vec_log_normal(v, vec_all(0))));
            bound = vec_add_product(bound, vec_mul(z, vec_all(0.5)), z);
            vec_store(margins + i, vec_sub(bound, vec_load(margins + i)));
            vec_store(candidates + i, vec_mul(d, v));
        }
        for (ptrdiff_t i = 0; i < tries; i++) {
            column[found] = candidates[i];
            found += margins[i] > 0;
        }
    }
    column_fill(column + height, LANES, 1);
}

/* out = spread g, or spread / g, kept among the positive normal numbers. */
static int scaled_gamma(const void *task, ptrdiff_t first, ptrdiff_t count)
{
    const pb_draw_job job = *(const pb_draw_job *)task;
    stream source = stream_at(job.key, first);
    double gammas[TILE + LANES], scales[TILE];
    for (ptrdiff_t row = first; row < first + count; row += TILE) {
        int height = tile_height(first + count - row);
        column_gammas(gammas, height, job.shape < 1 ? job.shape + 1 : job.shape, &source);
        column_read(scales, height, job.spreads + row, 1);
        for (ptrdiff_t i = 0; i < height; i += LANES) {
            vec g = vec_load(gammas + i), scale = vec_load(scales + i);
            if (job.shape < 1) { /* Gamma(shape) = Gamma(shape + 1) u^(1 / shape) */
                vec log_u = vec_log_normal(to_uniform(next_bits(&source)), vec_all(0));
                g = vec_mul(g, vec_exp(vec_div(log_u, vec_all(job.shape))));
            }
            g = job.inverse ? vec_div(scale, g) : vec_mul(scale, g);
            vec_store(gammas + i, vec_min(vec_max(g, vec_all(DBL_MIN)), vec_all(DBL_MAX)));
        }
        column_write(gammas, height, job.out + row, 1);
    }
    return 0;
}

const pb_random_table PB_EXPORT(pb_random) = {
    uniforms, normals, linear_gauss, scalar_gauss, scaled_gamma,
};
