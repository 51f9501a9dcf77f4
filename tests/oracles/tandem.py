"""Three stations in line. A state is (large, at alpha, at beta)."""

from mpmath import mp, mpf

from oracles.chain import Law
from oracles.slotted import ratio

LINES = {"source": (0, 1, 2), "middle": (1, 0, 2), "destination": (1, 2, 0)}


def rules(lam, mu, alpha, beta, N, position="source", mu_profile=(1,)):
    """The moves from a state, and the rate at which a station would serve in it."""
    line, room = LINES[position], (N, 1, 1)

    def rate(state, station):
        return (
            (mpf(mu) * mu_profile[min(state[0], len(mu_profile)) - 1], mpf(alpha), mpf(beta))[
                station
            ]
            if state[station]
            else 0
        )

    def moves(state):
        for sender, receiver in zip((None, *line), (*line, None), strict=True):
            if receiver is None or state[receiver] < room[receiver]:
                following = tuple(
                    count - (i == sender) + (i == receiver) for i, count in enumerate(state)
                )
                yield following, mpf(lam) if sender is None else rate(state, sender)

    return moves, rate


def tandem(lam, mu, alpha, beta, N, position="source", mu_profile=(1,)):
    line, room = LINES[position], (N, 1, 1)
    moves, rate = rules(lam, mu, alpha, beta, N, position, mu_profile)
    law = Law((0, 0, 0), moves)
    blocking = mpf(law.mean(lambda state: state[line[0]] == room[line[0]]))
    throughput, number = law.mean(lambda state: rate(state, line[2])), law.mean(sum)
    joint = [[[law[n, a, b] for b in (0, 1)] for a in (0, 1)] for n in range(N + 1)]
    return {
        "blocking": blocking,
        "log10_blocking": mp.log10(blocking),
        "throughput": throughput,
        "mean_number": number,
        "mean_delay": ratio(number, throughput),
        "p_empty": law[0, 0, 0],
        "station_mean": [law.mean(lambda state, i=station: state[i]) for station in line],
        "distribution": [sum(map(sum, level)) for level in joint],
        "joint_distribution": joint,
    }
