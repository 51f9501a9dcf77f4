"""From the rewards of the top level to the measures."""

from typing import NamedTuple

from queuesweep.kernels.arrays import Floats
from queuesweep.kernels.jit import routine
from queuesweep.kernels.report import Place, Result, Sheet, put, report
from queuesweep.kernels.simd import (
    Lanes,
    Strip,
    Wide,
    lanes,
    minimum,
    narrow,
    store_where,
    where_wide,
    wide,
    wide_stack_strip,
)
from queuesweep.kernels.tandem.level import weighted
from queuesweep.kernels.tandem.rules import PHASES

# Where each reward starts. The first three give the usual measures.
ALPHA_IDLE, ALPHA_BUSY, NUMBER, LEVEL, BETA_BUSY, EMPTY, END = range(0, 7 * PHASES, PHASES)
SQUARE = PHASES * PHASES


class Outs(NamedTuple):
    sheet: Sheet
    station_mean: Floats
    distribution: Floats
    joint_distribution: Floats


@routine
def write_means(
    outs: Outs, place: Place, position: int, lam: Lanes, totals: Strip[Wide], top: Wide, below: Wide
) -> None:
    idle, busy = totals[ALPHA_IDLE], totals[ALPHA_BUSY]
    blocked, admitted = (top, below) if position == 0 else (busy, idle)
    traffic, mass, zero = lam > 0.0, idle + busy, lanes(0.0)
    per_mass = where_wide(traffic, wide(1.0) / mass, 0.0)
    result = Result(
        blocked * per_mass,
        admitted * per_mass * lam,
        totals[NUMBER] * per_mass,
        zero,
        narrow(totals[EMPTY] / mass),
        zero,
        mass,
        zero > 0.0,
    )
    report(outs.sheet, place, result)
    for station in range(3 if len(outs.station_mean) else 0):
        small = ALPHA_BUSY if station == (1 if position == 0 else 0) else BETA_BUSY
        mean = narrow(totals[LEVEL if station == position else small] * per_mass)
        put(outs.station_mean, Place(place.series, 3 * place.column + station, place.mask), mean)


@routine
def write_states(
    outs: Outs, place: Place, top: int, weights: Strip[Wide], mass: Wide, returns: Strip[Wide]
) -> None:
    """`returns` holds the matrices that turn each level's weights into those of the one below."""
    series, column, mask = place
    states = max(outs.distribution.shape[2], outs.joint_distribution.shape[2])
    lower = wide_stack_strip()
    for level in range(top, -1, -1):
        if level < states:
            at, total = column * states + level, wide(0.0)
            for i in range(PHASES):
                total += weights[i]
                store_where(
                    outs.joint_distribution,
                    series,
                    PHASES * at + i,
                    mask,
                    minimum(narrow(weights[i] / mass), 1.0),
                )
            store_where(outs.distribution, series, at, mask, minimum(narrow(total / mass), 1.0))
        for j in range(PHASES):
            lower[j] = weighted(weights, returns, SQUARE * level + PHASES * j)
        for j in range(PHASES):
            weights[j] = lower[j]
