"""The concentrator's chain at departures."""

import math

from mpmath import mp, mpf

from oracles.chain import Law, LongLaw, binomial, poisson
from oracles.slotted import LONG, ratio


def arrivals(load, inputs):
    return (
        poisson(load, 150 + int(3 * load))
        if inputs == math.inf
        else binomial(inputs, mpf(load) / inputs)
    )


def concentrator(load, inputs, N):
    k = list(enumerate(arrivals(load, inputs)))

    def moves(i):
        return [(min(max(i - 1, 0) + j, N - 1), chance) for j, chance in k]

    Q = Law(0, moves) if N <= LONG else LongLaw(N - 1, moves, len(k), from_top=False)
    losses = [
        (max(i - 1, 0) + j - (N - 1), Q[i] * chance)
        for i in range(max(N - len(k), 0), N)
        for j, chance in k
    ]
    lost = sum(count * chance for count, chance in losses if count > 0)
    blocking, admitted = lost / (1 + mpf(lost)), 1 / (1 + mpf(lost))

    def over_time(function):
        return admitted * Q.mean(function) + blocking * function(N)

    number, throughput = over_time(lambda n: n), load * admitted
    measures = {
        "blocking": blocking,
        "log10_blocking": mp.log10(blocking),
        "throughput": throughput,
        "utilization": throughput,
        "mean_number": number,
        "var_number": over_time(lambda n: (n - number) ** 2),
        "mean_delay": ratio(number, throughput),
        "p_empty": Q[0] * admitted,
        "p_full": blocking,
        "overflow": sum(chance for count, chance in losses if count > 0),
    }
    if N <= LONG:
        measures["departure_distribution"] = [Q[j] for j in range(N + 1)]
        measures["distribution"] = [Q[j] * admitted for j in range(N)] + [blocking]
    return measures


def unlimited_tail(load, inputs, N):
    """One minus the first N probabilities of the unlimited queue, from its balance equations."""
    k = arrivals(load, inputs) + [0] * (N + 1)
    Q = [1 - mpf(load)]
    for j in range(N - 1):
        Q.append((Q[j] - Q[0] * k[j] - sum(Q[i] * k[j - i + 1] for i in range(1, j + 1))) / k[0])
    return 1 - sum(Q)
