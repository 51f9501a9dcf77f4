/* geom through time, one point after another: the moves of each step of the schedule are tabulated
 * once, and then each slot is a product with that band. */
#include <stdint.h>

enum { MOST_K = 8, MOST_N = 64 };

/* p is by point and step. The answers are by point, step, and blocking or mean_number. */
void follow_geom(int64_t points, int64_t steps, int64_t slots, const double *p, const double *s,
                 int64_t K, int64_t N, double *answers) {
    for (int64_t point = 0; point < points; point++) {
        /* State n is at n + 1, between zeros. */
        double leaving[MOST_K + 1][MOST_K + 2] = {{1}}, rows[2][MOST_N + MOST_K + 3] = {{0, 1}};
        double *now = rows[0], *next = rows[1];
        for (int busy = 1; busy <= K; busy++)
            for (int gone = 0; gone <= busy; gone++)
                leaving[busy][gone] = leaving[busy - 1][gone] * (1 - s[point]) +
                                      (gone ? leaving[busy - 1][gone - 1] * s[point] : 0);
        for (int64_t step = 0; step < steps; step++) {
            /* into[k][n] is the chance of reaching n from n - 1 + k. */
            double into[MOST_K + 2][MOST_N + 2] = {{0}}, arrival = p[point * steps + step];
            for (int n = 0; n <= N; n++) {
                int busy = n < K ? n : K, with_one_more = n + 1 < K ? n + 1 : K;
                for (int gone = 0; gone <= with_one_more; gone++)
                    into[gone][n + 1 - gone] += arrival * leaving[with_one_more][gone];
                for (int gone = 0; gone <= busy; gone++)
                    into[gone + 1][n - gone] += (1 - arrival) * leaving[busy][gone];
            }
            double losing = into[0][N + 1], lost = 0, spent[MOST_N + 1] = {0}, number = 0;
            into[1][N] += losing;
            for (int64_t slot = 0; slot < slots; slot++) {
                lost += losing * now[N + 1];
                for (int n = 0; n <= N; n++) {
                    double chance = 0;
                    for (int k = 0; k <= K + 1; k++) chance += into[k][n] * now[n + k];
                    next[n + 1] = chance;
                    spent[n] += chance;
                }
                double *last = now;
                now = next, next = last;
            }
            for (int n = 0; n <= N; n++) number += n * spent[n];
            answers[2 * (point * steps + step)] = lost / (arrival * slots);
            answers[2 * (point * steps + step) + 1] = number / slots;
        }
    }
}
