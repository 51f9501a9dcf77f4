"""Solves any finite chain, given the moves from each state."""

import collections

from mpmath import mp, mpf


def binomial(n, q):
    q = mpf(q)
    return [mp.binomial(n, k) * q**k * (1 - q) ** (n - k) for k in range(n + 1)]


def poisson(mean, terms=150):
    return [mp.exp(-mpf(mean)) * mpf(mean) ** k / mp.factorial(k) for k in range(terms)]


def normalised(weights):
    return [mpf(weight) / mp.fsum(weights) for weight in weights]


def _reachable(start, rates):
    seen, pending = {start}, [start]
    while pending:
        new = rates(pending.pop()).keys() - seen
        seen |= new
        pending += new
    return seen


class Law:
    """The long run from `start`. `moves` gives pairs of a next state and its chance or rate."""

    def __init__(self, start, moves):
        table = {}

        def rates(state):
            if state not in table:
                table[state] = collections.defaultdict(int)
                for following, rate in moves(state):
                    if rate and following != state:
                        table[state][following] += rate
            return table[state]

        states = _reachable(start, rates)
        senders = {state: {} for state in states}
        for state in states:
            for following in table[state]:
                senders[following][state] = None
        # Walk on until every state still in reach can come back: that is the closed class.
        while leaving := states - _reachable(start, senders.get):
            start = max(leaving)
            states = _reachable(start, rates)
        senders = {state: senders[state].keys() & states for state in states}

        inflows = {}
        for state in sorted(states)[:0:-1]:
            out = table.pop(state)
            total = sum(out.values())
            inflows[state] = {sender: table[sender].pop(state) / total for sender in senders[state]}
            for following, rate in out.items():
                senders[following].discard(state)
                for sender, visits in inflows[state].items():
                    if sender != following:
                        table[sender][following] += visits * rate
                        senders[following].add(sender)
        weights = {}
        for state in sorted(states):
            weights[state] = (
                sum(weights[sender] * visits for sender, visits in inflows[state].items())
                if weights
                else 1
            )
        total = sum(weights.values())
        self.chances = {state: weight / total for state, weight in weights.items()}

    def __getitem__(self, state):
        return self.chances.get(state, 0)

    def mean(self, function):
        return sum(chance * function(state) for state, chance in self.chances.items())


class LongLaw(Law):
    """A chain on 0…top that moves one way by single steps, for a huge `top`.

    Cut balance gives each state from the `edge` before it, and a matrix power crosses the middle.
    Only `mean` sees the middle, and only for functions that are quadratic there.
    """

    def __init__(self, top, moves, edge, *, from_top):
        def state(position):
            return top - position if from_top else position

        def flow(source, across):
            return sum(
                chance
                for to, chance in moves(state(source))
                if (state(to) >= across) == (source < across)
            )

        def factors(position):
            return [
                flow(position - m, position) / flow(position, position) if position >= m else 0
                for m in range(1, edge + 1)
            ]

        def walk(positions):
            for position in positions:
                weights[position] = mp.fdot(
                    factors(position), [weights.get(position - m, 0) for m in range(1, edge + 1)]
                )

        weights, first, last = {0: mpf(1)}, 2 * edge + 1, top - 2 * edge
        walk(range(1, first))
        # After the window come Σ w, Σ w d and Σ w d², where d is the distance back from the newest.
        step = mp.zeros(edge + 3)
        for m, factor in enumerate(factors(first)):
            step[0, m] = step[edge, m] = factor
            step[m + 1, m] += m + 1 < edge
        for row, entries in enumerate(([1], [1, 1], [1, 2, 1])):
            for column, entry in enumerate(entries):
                step[edge + row, edge + column] = entry
        crossed = step ** (last - first + 1) * mp.matrix(
            [weights[first - m] for m in range(1, edge + 1)] + [0] * 3
        )
        weights |= {last - m: crossed[m] for m in range(edge)}
        walk(range(last + 1, top + 1))
        ends = {
            state(position): weight
            for position, weight in weights.items()
            if not first <= position <= last
        }
        total = sum(ends.values()) + crossed[edge]
        self.chances = {n: weight / total for n, weight in ends.items()}
        self.probes = [state(last - d) for d in range(3)]
        self.moments = [crossed[edge + k] / total for k in range(3)]

    def mean(self, function):
        a, b, c = (mpf(function(n)) for n in self.probes)
        curve = ((c - b) - (b - a)) / 2
        return super().mean(function) + mp.fdot([a, b - a - curve, curve], self.moments)
