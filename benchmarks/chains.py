"""Each finite model as a sparse matrix of rates, for general-purpose solvers.

A builder returns the matrix and the number of customers in each state.
"""

import math

import numpy as np
from scipy import sparse


def binomial(n, q):
    return np.array([math.comb(n, k) * q**k * (1 - q) ** (n - k) for k in range(n + 1)])


def _slotted(arrivals, departures, N, sync):
    moves = [
        (n, min(n + a - d, N), chance * leaving)
        for n in range(N + 1)
        for a, chance in enumerate(arrivals)
        for d, leaving in departures(n if sync else n + a)
    ]
    return matrix(moves, N + 1), np.arange(N + 1)


def matrix(moves, states):
    start, end, rate = zip(*moves, strict=True)
    return sparse.csr_array((rate, (start, end)), shape=(states, states))


def geom(p, s, K, N):
    laws = [list(enumerate(binomial(busy, s))) for busy in range(K + 1)]
    return _slotted([1 - p, p], lambda m: laws[min(m, K, N)], N, False)


def varying(p, s_k, N, sync=False):
    return _slotted(
        [1 - p, p], lambda m: [(min(m, k), chance) for k, chance in enumerate(s_k)], N, sync
    )


def msn(p, s, N):
    return varying(p, binomial(2, s), N, sync=True)


def batch(s, a_k, N):
    return _slotted(a_k, lambda m: [(0, 1 - s), (min(m, 1), s)], N, False)


def concentrator(load, inputs, N):
    """The chain at departures."""
    law = list(enumerate(binomial(inputs, load / inputs)))
    return matrix(
        [(i, min(max(i - 1, 0) + j, N - 1), chance) for i in range(N) for j, chance in law], N
    ), np.arange(N)


def tandem(lam, mu, alpha, beta, N):
    moves = []
    for state in range(4 * (N + 1)):
        level, a, b = state // 4, state // 2 % 2, state % 2
        events = (
            (level < N, 4, lam),
            (level and not a, -2, mu),
            (a and not b, -1, alpha),
            (b, -1, beta),
        )
        moves += [(state, state + step, rate) for possible, step, rate in events if possible]
    states = np.arange(4 * (N + 1))
    return matrix(moves, len(states)), states // 4 + states // 2 % 2 + states % 2
