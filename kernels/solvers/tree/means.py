"""The means at every node of a tree, without subtracting nearly equal numbers.

A node's sources are its own outside arrivals and the subtrees of its children. Writing F as a sum
over those sources turns r + w − Σ w(child) into terms that are all non-negative:

    2 (1 − r) (mean − r) = F(own) + Σ_{i≠j} r(i) r(j) + Σ F(child) (r − r(child)) / (1 − r(child))
                           └───────── pairs ─────────┘   └───────────────── inherited ───────────┘

where i and j run over the sources.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    SATURATION_TOLERANCE,
    UNDEFINED,
    UNSTABLE,
    Floats,
    Integers,
    Laws,
    Outputs,
    Statuses,
    wanted,
)
from queuesweep.kernels.machinery.jit import inline, kernel
from queuesweep.kernels.machinery.simd import (
    Lanes,
    Strip,
    Tile,
    flag,
    lanes,
    load_column,
    minimum,
    series_at_once,
    store,
    strip,
    tile,
    where,
    workspace,
)


class _Outside(NamedTuple):
    """Moments of each node's own arrivals, by point and node."""

    mean: Floats
    mean_residual: Floats  # what rounding the mean to a double left out
    factorial: Floats


class _Subtrees(NamedTuple):
    """Sums over the subtree of each node, at the point in each lane."""

    rate: Strip[Lanes]  # r
    residual: Strip[Lanes]  # what rounding left out of r, which matters when r is near 1
    factorial: Strip[Lanes]  # F
    pairs: Strip[Lanes]
    inherited: Strip[Lanes]
    # Each child with any traffic counts 1, and outside arrivals count 2. So this is 1 only at a
    # node that does nothing but relay one child's packets.
    sources: Strip[Lanes]
    spare: Strip[Lanes]  # 1 − r, or 0 at and past saturation


class _MeanOutputs(NamedTuple):
    throughput: Floats
    p_empty: Floats
    mean_number: Floats
    mean_delay: Floats


MEANS = _MeanOutputs._fields


def fill_means(out: Outputs, feeds: Integers, arrivals: Mapping[int, Laws]) -> None:
    """Fills the status and those of the `MEANS` that are in `out`, each by point and node."""
    count, nodes = out["status"].shape
    outside = _Outside(*np.zeros((3, count, nodes)))
    for node, law in arrivals.items():
        mean, factorial = law.source.moments()
        rounded = mean.astype(np.float64)
        outside.mean[:, node] = rounded[law.row]
        outside.mean_residual[:, node] = (mean - rounded).astype(np.float64)[law.row]
        outside.factorial[:, node] = factorial[law.row]
    outs, work = _MeanOutputs(*wanted(out, *MEANS)), workspace(len(_Subtrees._fields), nodes)
    _means(outside, feeds, np.arange(count), outs, out["status"], work)


@kernel
def _means(
    outside: _Outside,
    feeds: Integers,
    order: Integers,
    outs: _MeanOutputs,
    status: Statuses,
    work: Floats,
) -> None:
    subtrees = _Subtrees(
        strip(work, 0),
        strip(work, 1),
        strip(work, 2),
        strip(work, 3),
        strip(work, 4),
        strip(work, 5),
        strip(work, 6),
    )
    for start in range(0, len(order), series_at_once()):
        series = tile(order, start, len(order))
        for node in range(len(feeds)):
            _load_own_arrivals(subtrees, node, outside, series)
        for node in range(len(feeds)):
            _add_to_parent(subtrees, node, feeds[node])
        # What a parent inherits depends on its whole rate, so that takes a pass of its own.
        for node in range(len(feeds)):
            if feeds[node] >= 0:
                _add_inherited(subtrees, node, feeds[node])
            _store_means(subtrees, node, outs, status, series)


@inline
def _load_own_arrivals(subtrees: _Subtrees, node: int, outside: _Outside, series: Tile) -> None:
    rate, residual, factorial, pairs, inherited, sources, _ = subtrees
    rate[node] = load_column(outside.mean, series, node)
    residual[node] = load_column(outside.mean_residual, series, node)
    pairs[node] = load_column(outside.factorial, series, node)
    factorial[node] = inherited[node] = lanes(0.0)
    sources[node] = where(rate[node] > 0.0, 2.0, 0.0)


@inline
def _add_to_parent(subtrees: _Subtrees, node: int, parent: int) -> None:
    """Completes the sums of a node whose children have all been added, and adds them on."""
    rate, residual, factorial, pairs, _, sources, spare = subtrees
    factorial[node] += pairs[node]
    gap = (1.0 - rate[node]) - residual[node]
    spare[node] = where(gap > SATURATION_TOLERANCE, gap, 0.0)
    if parent >= 0:
        # The two-sum algorithm: the residual gains exactly what rounding takes from a + b.
        a, b = rate[parent], rate[node]
        rate[parent] = total = a + b
        part = total - a
        residual[parent] += (a - (total - part)) + (b - part) + residual[node]
        pairs[parent] += 2.0 * a * b
        factorial[parent] += factorial[node]
        sources[parent] += where(b > 0.0, 1.0, 0.0)


@inline
def _add_inherited(subtrees: _Subtrees, node: int, parent: int) -> None:
    rate, residual, factorial, _, inherited, _, spare = subtrees
    others = (rate[parent] - rate[node]) + (residual[parent] - residual[node])
    term = factorial[node] * others / spare[node]
    inherited[parent] += where((spare[node] > 0.0) & (others > 0.0), term, 0.0)


@inline
def _store_means(
    subtrees: _Subtrees, node: int, outs: _MeanOutputs, status: Statuses, series: Tile
) -> None:
    rate, residual, factorial, pairs, inherited, sources, spare = subtrees
    # A node that never gets two packets at once holds at most one, whatever lies behind it.
    never_queues = (sources[node] == 1.0) | (factorial[node] == 0.0)
    unstable = (spare[node] == 0.0) & ~never_queues
    throughput = where(spare[node] > 0.0, minimum(rate[node] + residual[node], 1.0), 1.0)
    waiting = where(never_queues, 0.0, (pairs[node] + inherited[node]) / (2.0 * spare[node]))
    number = where(unstable, math.inf, throughput + waiting)
    store(outs.throughput, series, node, throughput)
    store(outs.p_empty, series, node, spare[node])
    store(outs.mean_number, series, node, number)
    store(outs.mean_delay, series, node, number / throughput)
    if len(outs.mean_delay):
        flag(status, series, node, throughput == 0.0, UNDEFINED)
    flag(status, series, node, unstable, UNSTABLE)
