"""The distribution at a node with at most one child, as a power series in y.

By Morrison's lemma, such a node is the second of two queues in tandem. The first stands for the
child's whole subtree. Let V and Z be the generating functions of the outside arrivals at the first
queue and at the second. A leaf is the case V = 1.

The second queue can fall only in a slot in which the first is empty. From one such slot to the next
lies a busy period of the first queue, in which the second gains a number with the generating
function θ = Z V(θ). So at those slots its content is a chain Q that steps down by at most one, and
balance across each cut solves that chain. With

    T(θ) = (1 − V(θ)) / (1 − θ)       and       H = (1 − θ) / (1 − Z) = 1 + Z T(θ) H,

the content in any slot has the generating function

    D + M (H − 1),

where D is the law just after such a slot, and M is D with its mass at 0 moved to 1. Every series is
found one coefficient at a time, from terms that are all non-negative.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from queuesweep.kernels.machinery.arrays import (
    NEEDS_SIMULATION,
    UNSTABLE,
    Floats,
    Integers,
    Laws,
    Statuses,
)
from queuesweep.kernels.machinery.jit import inline, kernel, routine
from queuesweep.kernels.machinery.simd import (
    Lanes,
    Strip,
    Tile,
    any_lane,
    flushed,
    fma,
    lanes,
    load,
    load_column,
    minimum,
    series_at_once,
    store,
    strip,
    tile,
    where,
    workspace,
)

# Smaller chances are dropped from the laws of the arrivals. That is far below the absolute accuracy
# of 1e-12, even once a heavy load has magnified it.
_NEGLIGIBLE_ARRIVAL = 1e-24
# Smaller coefficients are set to 0, so that no product of two of them is a slow subnormal number.
_NEGLIGIBLE = 1e-140
# The series of one busy period die out long before the content's own, and are cut off at this size.
_LAST_OF_BUSY_PERIOD = 1e-45
_NONE_ARRIVE = np.ones((1, 1))
# The strips of the workspace before this one hold the named series. This one plus k holds θ^k.
_POWERS = 13


class _Arrivals(NamedTuple):
    """The law of a queue's outside arrivals, at the point in each lane."""

    chances: Strip[Lanes]
    above: Strip[Lanes]  # Pr{more than k}
    most: int


class _BusyPeriod(NamedTuple):
    """The coefficients of the series that describe a busy period of the first queue."""

    busy: Strip[Lanes]  # V(θ) − V(0)
    through: Strip[Lanes]  # T(θ)
    zt: Strip[Lanes]  # Z T(θ)
    h: Strip[Lanes]  # H
    jump_tail: Strip[Lanes]  # (1 − θ) / (1 − y), the tail sums of θ
    slopes: Strip[Lanes]  # k θ(0)^(k − 1), by k


def fill_distributions(
    out: Floats, status: Statuses, p_empty: Floats, feeds: Integers, arrivals: Mapping[int, Laws]
) -> None:
    """Fills `out`, by point, node and state. A node with several children gets NaN."""
    count, nodes, states = out.shape
    children = np.bincount(feeds[feeds >= 0], minlength=nodes)
    from_children: dict[int, Floats] = {}  # the law of all outside arrivals behind a node
    chances, everyone = np.empty((count, states)), np.arange(count)
    for node, parent in enumerate(feeds):
        stable, law = p_empty[:, node] > 0, arrivals.get(node)
        own = _trimmed(_NONE_ARRIVE if law is None else law.table[law.row], stable)
        upstream = _trimmed(from_children.pop(node, _NONE_ARRIVE), stable)
        if children[node] > 1:
            chances[...] = np.nan
            status[stable, node] = NEEDS_SIMULATION
        else:
            longest = max(states, upstream.shape[1], own.shape[1])
            work = workspace(_POWERS + upstream.shape[1] + 1, longest + 3)
            _expand(upstream, own, p_empty[:, node].copy(), everyone, chances, work)
        # A saturated node holds one packet for ever, or else its mass escapes to infinity.
        chances[~stable] = (np.arange(states) == 1) * (status[~stable, node, None] != UNSTABLE)
        out[:, node] = chances
        if parent >= 0:
            total = _sum_of(upstream, own)
            from_children[parent] = _trimmed(
                _sum_of(from_children.get(parent, _NONE_ARRIVE), total), stable
            )


def _trimmed(law: Floats, stable: NDArray[np.bool_]) -> Floats:
    """Drops negligible terms. Where the node is not stable the law is unused, and is cut to one."""
    law = np.where(stable[:, None] & (law > _NEGLIGIBLE_ARRIVAL), law, 0.0)
    law[~stable, 0] = 1
    return np.ascontiguousarray(law[:, : np.flatnonzero(law.any(axis=0))[-1] + 1])


def _sum_of(first: Floats, second: Floats) -> Floats:
    """The law of the sum of two independent counts, with a row for each point."""
    total = np.zeros((max(len(first), len(second)), first.shape[1] + second.shape[1] - 1))
    for k in np.flatnonzero(second.any(axis=0)):
        total[:, k : k + first.shape[1]] += second[:, k : k + 1] * first
    return total


@kernel
def _expand(
    upstream: Floats, own: Floats, p_empty: Floats, order: Integers, out: Floats, work: Floats
) -> None:
    """Fills `out` with the law of the second queue. Both queues must be stable."""
    v = _Arrivals(strip(work, 0), strip(work, 1), upstream.shape[1] - 1)
    z = _Arrivals(strip(work, 2), strip(work, 3), own.shape[1] - 1)
    period = _BusyPeriod(
        strip(work, 4),
        strip(work, 5),
        strip(work, 6),
        strip(work, 7),
        strip(work, 8),
        strip(work, 9),
    )
    q, after, moved = strip(work, 10), strip(work, 11), strip(work, 12)
    busy, _, zt, h, jump_tail, _ = period
    states = out.shape[1]
    for start in range(0, len(order), series_at_once()):
        series = tile(order, start, len(order))
        _load_arrivals(v, upstream, series)
        _load_arrivals(z, own, series)

        root, margin = _least_root(v.chances, v.most, z.chances[0])
        _constant_terms(period, v, z, root, work)
        last, alive = 0, h[0] > 0.0
        while last < states and any_lane(alive):
            last += 1
            _next_terms(period, last, v, z, root, margin, work)
            # A lane whose series have died out gets zeros, however long the other lanes go on.
            alive &= jump_tail[last] + h[last] + busy[last] > _LAST_OF_BUSY_PERIOD
            for kept in (jump_tail, h, busy):
                kept[last] = where(alive, kept[last], 0.0)

        _balance_cuts(q, states, period, last, z.chances[0], root, load(p_empty, series))
        h[0] = zt[0] * h[0]  # from here on `h` holds H − 1, found without subtracting
        for n in range(states):
            after[n] = _product(z.chances, q, n, 0, min(n, z.most))  # D
            moved[n] = after[n] if n > 1 else (after[0] + after[1] if n else lanes(0.0))  # M
            chance = after[n] + _product(h, moved, n, 0, min(n, last))
            store(out, series, n, minimum(chance, 1.0))


@inline
def _load_arrivals(arrivals: _Arrivals, laws: Floats, series: Tile) -> None:
    chances, above, most = arrivals
    above[most] = lanes(0.0)
    for k in range(most, -1, -1):
        chances[k] = load_column(laws, series, k)
        if k:
            above[k - 1] = above[k] + chances[k]


@routine
def _least_root(v: Strip[Lanes], degree: int, none: Lanes) -> tuple[Lanes, Lanes]:
    """θ(0), which is the least root of θ = Z(0) V(θ), and 1 − Z(0) V′ there. `none` is Z(0).

    V is convex, so Newton's method rises to that root from 0, and ends when it can rise no more.
    """
    root = lanes(0.0)
    while True:
        value = slope = lanes(0.0)
        for k in range(degree, -1, -1):
            value, slope = fma(value, root, v[k]), fma(slope, root, value)
        margin = 1.0 - none * slope
        better = root + (none * value - root) / margin
        improves = (better > root) & (better <= 1.0)
        if not any_lane(improves):
            return root, margin
        root = where(improves, better, root)


@inline
def _constant_terms(
    period: _BusyPeriod, v: _Arrivals, z: _Arrivals, root: Lanes, work: Floats
) -> None:
    """Coefficient 0 of each series of the busy period, and of each power of θ."""
    busy, through, zt, h, jump_tail, slopes = period
    power = lanes(1.0)
    busy[0], through[0], strip(work, _POWERS + 1)[0] = lanes(0.0), v.above[0], root
    for k in range(1, v.most + 1):
        slopes[k] = power * k
        strip(work, _POWERS + k)[0] = power = flushed(power * root, _NEGLIGIBLE)
        busy[0], through[0] = fma(v.chances[k], power, busy[0]), fma(v.above[k], power, through[0])
    zt[0] = z.chances[0] * through[0]
    h[0] = 1.0 / (1.0 - zt[0])
    jump_tail[0] = h[0] * z.above[0]


@inline
def _next_terms(
    period: _BusyPeriod,
    n: int,
    v: _Arrivals,
    z: _Arrivals,
    root: Lanes,
    margin: Lanes,
    work: Floats,
) -> None:
    """Coefficient n of each series of the busy period, and of each power of θ."""
    busy, through, zt, h, jump_tail, slopes = period
    theta, reach = strip(work, _POWERS + 1), min(n, z.most)
    # Coefficient n of θ^k is slopes[k] θ[n], plus a rest that is made of earlier coefficients. So
    # θ = Z V(θ) is linear in θ[n], and the rests come first.
    rest = rests = lanes(0.0)
    theta[n] = rest
    for k in range(2, v.most + 1):
        rest = fma(root, rest, _product(strip(work, _POWERS + k - 1), theta, n, 1, n - 1))
        strip(work, _POWERS + k)[n], rests = rest, fma(v.chances[k], rest, rests)
    known = fma(z.chances[0], rests, _product(z.chances, busy, n, 1, reach))
    if n <= z.most:
        known += z.chances[n] * v.chances[0]
    newest = flushed(known / margin, _NEGLIGIBLE)

    busy[n] = through[n] = lanes(0.0)
    for k in range(1, v.most + 1):
        powers = strip(work, _POWERS + k)
        powers[n] = flushed(fma(slopes[k], newest, powers[n]), _NEGLIGIBLE)
        busy[n] = fma(v.chances[k], powers[n], busy[n])
        through[n] = fma(v.above[k], powers[n], through[n])
    zt[n] = flushed(_product(z.chances, through, n, 0, reach), _NEGLIGIBLE)
    h[n] = flushed(_product(zt, h, n, 1, n) * h[0], _NEGLIGIBLE)
    jump_tail[n] = _product(z.above, h, n, 0, reach)


@inline
def _balance_cuts(
    q: Strip[Lanes],
    states: int,
    period: _BusyPeriod,
    last: int,
    none: Lanes,
    root: Lanes,
    p_empty: Lanes,
) -> None:
    """Fills `q` with the law of the chain Q once its packet has left: Q(0) + Q(1), Q(2), Q(3), …

    The chain steps down with the chance θ(0), and that flow equals all that rises across the cut.
    """
    q[0] = low = p_empty / none
    for n in range(1, states):
        rising = _product(period.jump_tail, q, n, 1, min(n - 1, last))
        if n <= last:
            rising = fma(low, fma(none, period.busy[n], period.jump_tail[n]), rising)
        q[n] = flushed(rising / root, _NEGLIGIBLE)


@inline
def _product(a: Strip[Lanes], b: Strip[Lanes], n: int, first: int, last: int) -> Lanes:
    """Σ a[i] b[n − i] from i = first to last. Two running sums keep the processor busier."""
    even = odd = lanes(0.0)
    for i in range(first, last, 2):
        even, odd = fma(a[i], b[n - i], even), fma(a[i + 1], b[n - i - 1], odd)
    if last >= first and (last - first) % 2 == 0:
        even = fma(a[last], b[n - last], even)
    return even + odd
