/* K servers on a log, one K at a time. A binary heap holds the times at which they fall free. */
#include <stdint.h>
#include <stdlib.h>

static inline void sink(double *free_at, int64_t servers, double time) {
    int64_t hole = 0, below;
    while ((below = 2 * hole + 1) < servers) {
        below += below + 1 < servers && free_at[below + 1] < free_at[below];
        if (time <= free_at[below]) break;
        free_at[hole] = free_at[below];
        hole = below;
    }
    free_at[hole] = time;
}

/* With unlimited room: the share that starts by the deadline, and the mean wait. */
void delay_system(const double *arrival, const double *duration, int64_t requests, int64_t servers,
                  double deadline, double *answers) {
    double *free_at = calloc(servers, sizeof(double)), total = 0;
    int64_t prompt = 0;
    for (int64_t at = 0; at < requests; at++) {
        double begin = free_at[0] > arrival[at] ? free_at[0] : arrival[at];
        total += begin - arrival[at];
        prompt += begin - arrival[at] <= deadline;
        sink(free_at, servers, begin + duration[at]);
    }
    free(free_at);
    answers[0] = (double)prompt / requests;
    answers[1] = total / requests;
}

/* With no room to wait: the share that is lost. */
void loss_system(const double *arrival, const double *duration, int64_t requests, int64_t servers,
                 double unused, double *answers) {
    double *free_at = calloc(servers, sizeof(double));
    int64_t refused = 0;
    for (int64_t at = 0; at < requests; at++) {
        if (free_at[0] <= arrival[at]) sink(free_at, servers, arrival[at] + duration[at]);
        else refused++;
    }
    free(free_at);
    answers[0] = (double)refused / requests;
}
