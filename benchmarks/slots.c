/* geom through time, one point after another: the moves of each step of the schedule are tabulated
 * once, and then each slot is a product with that band. */
#include <stdint.h>
#include <string.h>

enum { MOST_N = 64, MOST_K = 8 };

/* p is by point and step. The answers are by point, step, and blocking or mean_number. */
void follow_geom(int64_t points, int64_t steps, int64_t slots, const double *p, const double *s,
                 int64_t K, int64_t N, double *answers) {
    for (int64_t point = 0; point < points; point++) {
        double leaving[MOST_K + 1][MOST_K + 2] = {{1}}, now[MOST_N + 1] = {1}, next[MOST_N + 2];
        for (int busy = 1; busy <= K; busy++)
            for (int gone = 0; gone <= busy; gone++)
                leaving[busy][gone] = leaving[busy - 1][gone] * (1 - s[point]) +
                                      (gone ? leaving[busy - 1][gone - 1] * s[point] : 0);
        for (int64_t step = 0; step < steps; step++) {
            /* moves[n][k] is the chance of going from n to n + 1 - k. */
            double moves[MOST_N + 1][MOST_K + 2] = {{0}}, arrival = p[point * steps + step];
            for (int n = 0; n <= N; n++) {
                int busy = n < K ? n : K, with_one_more = n + 1 < K ? n + 1 : K;
                for (int gone = 0; gone <= K; gone++) {
                    moves[n][gone] += arrival * leaving[with_one_more][gone];
                    moves[n][gone + 1] += (1 - arrival) * leaving[busy][gone];
                }
            }
            double lost = 0, spent[MOST_N + 1] = {0}, number = 0;
            for (int64_t slot = 0; slot < slots; slot++) {
                for (int n = 0; n <= N + 1; n++) {
                    double chance = 0;
                    for (int k = n ? 0 : 1; k <= K + 1 && n - 1 + k <= N; k++)
                        chance += now[n - 1 + k] * moves[n - 1 + k][k];
                    next[n] = chance;
                }
                lost += next[N + 1];
                next[N] += next[N + 1];
                memcpy(now, next, (N + 1) * sizeof(double));
                for (int n = 0; n <= N; n++) spent[n] += now[n];
            }
            for (int n = 0; n <= N; n++) number += n * spent[n];
            answers[2 * (point * steps + step)] = lost / (arrival * slots);
            answers[2 * (point * steps + step) + 1] = number / slots;
        }
    }
}
