"""What the passes over a log take: some of its requests, and the queues to play them through."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.kernels.machinery.logs import Requests, snapped

_LARGEST_DENOMINATOR = 10**4  # of a speed that is kept exact


class Stretch(NamedTuple):
    """Some requests, in ticks of the log. `patience` is empty if they have none of their own."""

    arrival: Floats
    duration: Floats
    patience: Floats


class Queues(NamedTuple):
    """An entry for each queue.

    A queue has a tick of its own, so that a duration over its speed is still a whole number. The
    log's times are multiplied by `stretched`, and its durations by `slowed`.
    """

    K: Floats  # at most N. For a roster, the most that it has
    room: Floats  # N − K
    stretched: Floats
    slowed: Floats
    patience: Floats
    deadline: Floats


def queues_of(
    requests: Requests,
    finer: float,
    K: Floats,
    N: Floats,
    speed: Floats,
    patience: Floats,
    deadline: Floats,
) -> Queues:
    """Their ticks are `finer` times as fine as they would otherwise be."""
    speeds, which = np.unique(speed, return_inverse=True)
    stretched, slowed = np.array([_as_ratio(requests, s) for s in speeds.tolist()])[which].T.copy()
    stretched, slowed = stretched * finer, slowed * finer
    ticks = stretched * requests.scale
    in_use = np.minimum(np.minimum(K, N), len(requests.arrival))
    room = np.subtract(N, K, out=np.zeros_like(N), where=K < N)
    room[room >= len(requests.arrival)] = math.inf
    return Queues(
        in_use, room, stretched, slowed, snapped(patience * ticks), snapped(deadline * ticks)
    )


def _as_ratio(requests: Requests, speed: float) -> tuple[float, float]:
    """Whole numbers, if the speed is a simple fraction and the log is in whole ticks."""
    ratio = Fraction(speed).limit_denominator(_LARGEST_DENOMINATOR)
    is_exact = requests.is_whole and float(ratio) == speed
    return (float(ratio.numerator), float(ratio.denominator)) if is_exact else (1.0, 1 / speed)


def some_of(queues: Queues, which: Integers) -> Queues:
    return Queues(*(values[which] for values in queues))
