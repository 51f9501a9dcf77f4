"""A whole tree as one chain, with no use of the lemmas."""

import itertools
import math

import numpy as np

from oracles.chain import Law


def next_contents(feeds, contents, arriving):
    following = {node: held - (held > 0) + arriving[node] for node, held in contents.items()}
    for node, parent in feeds.items():
        following[parent] += contents[node] > 0
    return following


def distributions(feeds, arrivals, room):
    """Each node's law, with queues cut off at `room`, which must be far out in their tails.

    Extended precision is enough here, since the method never subtracts and the answer is absolute.
    """
    nodes = list(arrivals)
    outcomes = [
        (
            dict(zip(nodes, (count for count, _ in outcome), strict=True)),
            math.prod(np.longdouble(chance) for _, chance in outcome),
        )
        for outcome in itertools.product(*(enumerate(law) for law in arrivals.values()))
    ]

    def moves(state):
        for arriving, chance in outcomes:
            following = next_contents(feeds, dict(zip(nodes, state, strict=True)), arriving)
            yield tuple(min(following[node], room[node]) for node in nodes), chance

    laws = {node: np.zeros(room[node] + 1) for node in nodes}
    for state, chance in Law((0,) * len(nodes), moves).chances.items():
        for node, held in zip(nodes, state, strict=True):
            laws[node][held] += chance
    return laws
