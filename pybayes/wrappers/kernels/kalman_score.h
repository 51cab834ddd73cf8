/* The log-likelihood, with few calls to log, which would otherwise dominate a small step. */
#ifndef PB_KALMAN_SCORE_H
#define PB_KALMAN_SCORE_H

#include "kalman_model.h"
#include "vecmath.h"

/* A sum of logarithms, of which the latest terms are still a product. */
typedef struct {
    double sum, product;
} LogSum;

PB_INLINE void add_log(LogSum *total, double x)
{
    double product = total->product * x;
    if (PB_UNLIKELY(!(product > 1e-200 && product < 1e200))) {
        total->sum += log(total->product) + log(x);
        product = 1;
    }
    total->product = product;
}

PB_INLINE double half_of(LogSum total) { return 0.5 * (total.sum + log(total.product)); }

/* Add the log of precision / (2 pi) for each output that was seen and has a variance. */
PB_INLINE void add_normalisers(Size s, const Work *w, LogSum *total)
{
    for (idx i = 0; i < s.j; i++)
        if ((s.j == 1 || w->seen[i]) && w->precisions[i] != 0)
            add_log(total, w->precisions[i] * 0.15915494309189535);
}

/* Steps score all but the log of their product, which they leave in w->pending. This adds those
 * of `count` steps, four at a time, to each series' `scores`, and returns the sum of the logs. */
PB_NOINLINE double settle_scores(Work *w, double *scores, idx count, idx series, idx steps)
{
    vec sum = vec_all(0);
    for (idx t = count; t < padded(count); t++)
        w->pending[t] = 1;
    for (idx t = 0; t < count; t += LANES) {
        vec logs = vec_log_normal(vec_load(w->pending + t), vec_all(0));
        vec_store(w->pending + t, logs);
        sum = vec_add(sum, logs);
    }
    for (; series > 0; series--, scores += steps) {
        idx t = 0;
        for (; t + LANES <= count; t += LANES)
            vec_store(scores + t, vec_add_product(vec_load(scores + t), vec_all(0.5),
                                                  vec_load(w->pending + t)));
        for (; t < count; t++)
            scores[t] += 0.5 * w->pending[t];
    }
    return vec_sum(sum);
}

#endif
