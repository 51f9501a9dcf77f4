/* The speed baseline for `tandem` with the large station first: level-by-level elimination without
 * subtraction, one point at a time, O(N) work in constant memory, rescaled against overflow.
 * Phase 2a + b has a customers at the alpha station and b at the beta station.
 */
#include <string.h>

enum { PHASES = 4, MASS = PHASES, NUMBER, COLUMNS };

/* Reroutes each phase's traffic, from the last phase down to `lowest`. Diagonals become mean stays. */
static inline void factorise(double q[PHASES][PHASES], double exit_rate, int lowest) {
    double exits[PHASES] = {exit_rate, exit_rate, exit_rate, exit_rate};
#pragma GCC unroll 4
    for (int k = PHASES - 1; k >= lowest; k--) {
        double total = exits[k];
        for (int j = 0; j < k; j++) total += q[k][j];
        q[k][k] = 1 / total;
#pragma GCC unroll 4
        for (int i = 0; i < k; i++) {
            q[i][k] *= q[k][k];
            exits[i] += q[i][k] * exits[k];
            for (int j = 0; j < k; j++) q[i][j] += q[i][k] * q[k][j];
        }
    }
}

/* out holds four rows of `count` values: blocking, throughput, mean number, mean delay. */
void tandem(long count, const double *lams, const double *mus, const double *alphas,
            const double *betas, const long *Ns, double *out) {
    for (long t = 0; t < count; t++) {
        double lam = lams[t], mu = mus[t], unit = 1, q[PHASES][PHASES], below[2];
        /* By starting phase: the phase in which the next level is reached, then the rewards until then. */
        double x[PHASES][COLUMNS] = {{0}};
        for (long level = 0;; level++) {
            memset(q, 0, sizeof q);
            q[2][1] = alphas[t], q[1][0] = q[3][2] = betas[t];
            for (int i = 0; i < 2; i++) { /* a service at the large station fills the alpha station */
                for (int j = 0; j < PHASES; j++) q[i][j] += mu * x[i + 2][j];
                below[i] = mu * x[i + 2][MASS];
                x[i][MASS] = below[i] + unit;
                x[i][NUMBER] = mu * x[i + 2][NUMBER] + unit * (level + i);
            }
            for (int i = 2; i < PHASES; i++) x[i][MASS] = unit, x[i][NUMBER] = unit * (level + i - 1);
            if (level == Ns[t]) break;
            factorise(q, lam, 0);
            for (int i = 0; i < PHASES; i++)
                for (int j = 0; j < PHASES; j++) x[i][j] = i == j ? lam : 0;
#pragma GCC unroll 4
            for (int k = PHASES - 1; k > 0; k--)
                for (int i = 0; i < k; i++)
                    for (int c = 0; c < COLUMNS; c++) x[i][c] += q[i][k] * x[k][c];
#pragma GCC unroll 4
            for (int k = 0; k < PHASES; k++)
                for (int c = 0; c < COLUMNS; c++) {
                    for (int j = 0; j < k; j++) x[k][c] += q[k][j] * x[j][c];
                    x[k][c] *= q[k][k];
                }
            if (x[0][MASS] > 1e150) {
                for (int i = 0; i < PHASES; i++) x[i][MASS] *= 1e-150, x[i][NUMBER] *= 1e-150;
                unit = unit > 1e-150 ? unit * 1e-150 : 0;
            }
        }
        factorise(q, 0, 1);
        double weight[PHASES] = {1}, top = 0, number = 0;
        for (int k = 0; k < PHASES; k++) {
            for (int i = 0; i < k; i++) weight[k] += weight[i] * q[i][k];
            top += weight[k] * unit, number += weight[k] * x[k][NUMBER];
        }
        double admitted = weight[0] * below[0] + weight[1] * below[1], mass = top + admitted;
        out[t] = top / mass, out[count + t] = lam * admitted / mass;
        out[2 * count + t] = number / mass, out[3 * count + t] = number / (lam * admitted);
    }
}
