"""How the line moves up in a slot, for the recursions in both directions of time."""

from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.kernels.machinery.jit import inline
from queuesweep.kernels.machinery.simd import (
    Lanes,
    Strip,
    Tile,
    any_lane,
    fma,
    lanes,
    load_column,
    where,
    workspace,
)

IN_ORDER = np.zeros(1)  # as `servers` and `finish`: no customer has a server of its own


class Line(NamedTuple):
    """Arrays have a row for each series, or one row for all."""

    advance: Floats  # the law of the places gained in a slot: (series, phases, counts)
    servers: Floats = IN_ORDER  # how many at the front finish independently
    finish: Floats = IN_ORDER  # the chance that one of those finishes in a slot
    transitions: Floats = np.ones((1, 1, 1))  # between the phases of the service


class Service(NamedTuple):
    """`Line` for the series of one tile."""

    gain: Strip[Lanes]  # g_j(k), at j * counts + k
    gain_at_least: Strip[Lanes]  # its tail sums over k
    onward: Strip[Lanes]  # T(j, j'), at j * phases + j'
    phases: int
    counts: int


def scratch(line: Line, top: int, strips: int) -> Floats:
    """Each strip can hold a part of `Service`, or a chance for each phase and place up to `top`."""
    _, phases, counts = line.advance.shape
    return workspace(strips, phases * max(top + 1, counts, phases))


@inline
def load_service(service: Service, line: Line, series: Tile) -> None:
    gain, gain_at_least, onward, phases, counts = service
    for j in range(phases):
        total = lanes(0.0)
        for k in range(j * counts + counts - 1, j * counts - 1, -1):
            gain[k] = load_column(line.advance, series, k)
            gain_at_least[k] = total = total + gain[k]
    for index in range(phases * phases):
        onward[index] = load_column(line.transitions, series, index)


@inline
def still_served(chance: Lanes, s: Lanes) -> Lanes:
    """For a small s, the rounding of 1 − s would build up over the many slots of a service."""
    return where(s < 0.5, chance - chance * s, chance * (1.0 - s))


@inline
def is_vacant(chances: Strip[Lanes], place: int, phases: int) -> bool:
    total = lanes(0.0)
    for j in range(phases):
        total += chances[place * phases + j]
    return not any_lane(total > 0.0)


@inline
def dot(a: Strip[Lanes], a_at: int, b: Strip[Lanes], b_at: int, b_step: int, count: int) -> Lanes:
    total = lanes(0.0)
    for k in range(count):
        total = fma(a[a_at + k], b[b_at + k * b_step], total)
    return total
