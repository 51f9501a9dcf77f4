"""Any finite chain through time, by the exponential or the powers of its matrix."""

import itertools

import numpy as np
from mpmath import mp, mpf
from scipy.integrate import quad_vec
from scipy.linalg import expm

DIGITS = 45


def _apply(matrix, vector):
    return np.array([mp.fdot(column, vector) for column in matrix.T], object)


def _exponential(generator, vector, time):
    """By Taylor's series in short stretches. Returns the vector, and its integral."""
    stretches = int(mp.ceil(time * max(abs(generator.diagonal())) / 4)) or 1
    entries = [(i, j, rate) for (i, j), rate in np.ndenumerate(generator) if rate]
    part, integral = mpf(time) / stretches, 0 * vector
    for _ in range(stretches):
        term, k = vector, 0
        while max(abs(term)) > mpf(10) ** -DIGITS:
            k += 1
            integral, following = integral + term * (part / k), 0 * term
            for i, j, rate in entries:
                following[j] += term[i] * rate
            term = following * (part / k)
            vector = vector + term
    return vector, integral


def spans(states, start, steps, *, slotted):
    """For each pair of moves and a length: the time in each state before and after its moves are
    made, and the chances at its end. Each is a dict by state."""
    place = {state: index for index, state in enumerate(states)}
    chances, found = np.array([mpf(start.get(state, 0)) for state in states], object), []
    with mp.workdps(DIGITS + 5):
        for moves, length in steps:
            matrix = np.full((len(states),) * 2, mpf(0), object)
            for state in states:
                for following, weight in (move for move in moves(state) if move[1]):
                    matrix[place[state], place[following]] += weight
                    matrix[place[state], place[state]] -= 0 if slotted else weight
            if slotted:
                path = list(
                    itertools.accumulate(
                        [matrix] * length, lambda x, m: _apply(m, x), initial=chances
                    )
                )
                before, after, chances = sum(path[:-1]), sum(path[1:]), path[-1]
            else:
                chances, before = _exponential(matrix, chances, length)
                after = before
            found.append([dict(zip(states, v, strict=True)) for v in (before, after, chances)])
    return found


def mean(weights, function):
    return sum(weight * function(state) for state, weight in weights.items())


def waits(
    lam, mu, K, theta, step, N, deadline, start, cyclic=False, lam_profile=(1,), mu_profile=(1,)
):
    """`mmc`'s service level, mean wait and abandonment, in doubles. The first four are by step.

    An arrival's own chain has a state for each number ahead, and then started, gave up and a clock.
    It is integrated over the time of arrival.
    """
    n, count = np.arange(N + 1), len(lam)
    started, gave_up, clock = N, N + 1, N + 2
    arriving = np.array(lam_profile)[np.minimum(n, len(lam_profile) - 1)]

    def falling(i):
        busy = np.minimum(n, K[i])
        return (
            busy * mu[i] * np.array(mu_profile)[np.clip(busy, 1, len(mu_profile)) - 1]
            + (n - busy) * theta[i]
        )

    def queue(i):
        rates = np.diag(lam[i] * arriving[:-1], 1) + np.diag(falling(i)[1:], -1)
        return rates - np.diag(rates.sum(axis=1))

    def own(i, time):
        opening, rates = np.eye(N + 3), np.zeros((N + 3, N + 3))
        opening[: min(K[i], N)] = np.eye(N + 3)[started]
        for m in range(K[i], N):
            rates[m, m - 1 if m > K[i] else started] = falling(i)[m]
            rates[m, [gave_up, clock, m]] = theta[i], 1, -falling(i)[m] - theta[i]
        return opening @ expm(rates * time)

    def onward(i, left, time):
        """From `left` before the end of step i."""
        matrix = own(i, min(left, time))
        while (time := time - left) > 0 and matrix[:N, :N].max() > 1e-14:
            i, left = (i + 1) % count if cyclic else min(i + 1, count - 1), step
            matrix = matrix @ own(i, min(left, time))
        return matrix

    found, chances = [], np.array(start, float)
    for i in range(count):
        later = onward(i, 0, np.inf)

        def rates(t, i=i, chances=chances, later=later):
            finding = lam[i] * arriving * (chances @ expm(queue(i) * t))
            ending = finding[:N] @ (own(i, step - t) @ later)[:N]
            on_time = finding[:N] @ onward(i, step - t, deadline)[:N, started]
            return np.array(
                [finding.sum(), finding[:N].sum(), on_time, ending[clock], ending[gave_up]]
            )

        kink = [-deadline % step]
        offered, admitted, on_time, waited, left = quad_vec(
            rates, 0, step, 1e-11, 1e-11, points=kink
        )[0]
        found.append([on_time / offered, waited / admitted, left / offered])
        chances = chances @ expm(queue(i) * step)
    return dict(
        zip(("service_level", "mean_wait", "abandonment"), np.transpose(found), strict=True)
    )
