/* The speed baseline for `concentrator` with binomial input: balance across cuts, one point at a
 * time, tail sums tabulated, O(N inputs) work, rescaled against overflow.
 */
#include <math.h>
#include <stdlib.h>

/* out holds four rows of `count` values: blocking, throughput, mean number, mean delay. */
void concentrator(long count, const double *loads, const long *inputs, const long *Ns, double *out) {
    long nmax = 0, Nmax = 0;
    for (long t = 0; t < count; t++) {
        if (inputs[t] > nmax) nmax = inputs[t];
        if (Ns[t] > Nmax) Nmax = Ns[t];
    }
    double *Q = malloc(sizeof(double) * (Nmax + 1));
    double *tail = malloc(sizeof(double) * 2 * (nmax + 2)), *excess = tail + nmax + 2;
    for (long t = 0; t < count; t++) {
        long n = inputs[t], N = Ns[t];
        double load = loads[t], odds = load / (n - load), none = pow(1 - load / n, n);
        /* tail[m] = Pr{at least m arrive} and excess[m] = its tail sum, both over Pr{none arrives} */
        tail[0] = 1, tail[n + 1] = excess[n + 1] = 0;
        for (long m = 1; m <= n; m++) tail[m] = tail[m - 1] * odds * (n - m + 1) / m;
        for (long m = n; m >= 1; m--) tail[m] += tail[m + 1], excess[m] = excess[m + 1] + tail[m];
        double sum = Q[0] = 1, mean = 0;
        for (long j = 1; j < N; j++) {
            double x = j <= n ? tail[j] * Q[0] : 0;
            for (long m = j < n ? j - 1 : n - 1; m >= 1; m--) x += tail[m + 1] * Q[j - m];
            if (x < 1e-290) x = 0; /* keep out of slow subnormal arithmetic */
            Q[j] = x, sum += x, mean += j * x;
            if (x > 1e150) {
                for (long i = j < n ? 0 : j - n; i <= j; i++) Q[i] *= 1e-150;
                sum *= 1e-150, mean *= 1e-150;
            }
        }
        double lost = N <= n ? excess[N] * Q[0] : 0;
        for (long m = N < n ? N - 1 : n - 1; m >= 1; m--) lost += excess[m + 1] * Q[N - m];
        lost *= none;
        double total = sum + lost, throughput = load * sum / total, number = (mean + N * lost) / total;
        out[t] = lost / total, out[count + t] = throughput;
        out[2 * count + t] = number, out[3 * count + t] = number / throughput;
    }
    free(Q), free(tail);
}
