"""The entries of the general solver, which batch the series and pick their numbers and layout."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    OK,
    Flags,
    Floats,
    Integers,
    Outputs,
    for_each,
    lane_order,
    take,
)
from queuesweep.kernels.machinery.gth.matrices import ACROSS, Form
from queuesweep.kernels.machinery.jit import repays
from queuesweep.kernels.machinery.precision import DECLINED, solve_with_fallback
from queuesweep.kernels.machinery.scaled import Scaled
from queuesweep.kernels.solvers.banded import levels
from queuesweep.kernels.solvers.banded.distribution import chances_at, has_far_chances
from queuesweep.kernels.solvers.banded.doubling import anchor_of, is_far, truncate_anywhere
from queuesweep.kernels.solvers.banded.levels import (
    MOMENTS_ABOUT_CENTRE,
    MOMENTS_FOR_MEAN,
    MOMENTS_FOR_VARIANCE,
    ChainShape,
)
from queuesweep.kernels.solvers.banded.tables import BandedChain, Tabulator
from queuesweep.kernels.solvers.banded.upward_pass import TABLE_DOUBLES, UpwardPass, means_of

# Lanes run across series while a ring of this many entries, at most, stays in the cache.
_LARGEST_RING_ACROSS = 600
_SECONDS_SAVED = 1e-8  # by that, for each entry of a level
# A level of at most this many entries is unrolled, if there are the second number of them to solve.
_LARGEST_UNROLLED, _LEVELS_WORTH_UNROLLING = 64, 2**18
# A variance that is a difference of moments may lose this factor of its accuracy.
_MOST_CANCELLATION = 256
# In what `_long_run` returns, the rewards come after the excess and the time in the top level.
_FIRST_REWARD = levels.REWARDS - levels.EXCESS


class Method(NamedTuple):
    wide: bool
    restarts: bool


# A point whose chances came near the range of doubles is solved again in wide numbers. One whose
# long run depends on its start is solved a third time, with restarts.
_METHODS = (Method(False, False), Method(True, False), Method(True, True))


class Batch(NamedTuple):
    """Tiles of series that are solved together."""

    tabulator: Tabulator
    series: Integers  # (tiles, lanes), as the chain numbers them
    rows: Integers  # the same, as the outputs do
    N: Floats  # (tiles, J, lanes)


@dataclass
class LongRunMeans:
    """Each has the shape (M, J)."""

    lost: Scaled  # the excess of moves above N
    full: Scaled
    number: Scaled
    rewards: list[Scaled]
    variance: Floats | None


def _solve_in_batches(
    chain: BandedChain,
    outputs: Outputs,
    chosen: Integers,
    capacities: Floats,
    kept_levels: int,
    solve_batch: Callable[[Outputs, Batch], Flags],
) -> None:
    """The outputs and capacities have a row for each `chosen` series.

    `solve_batch` fills its rows of the outputs, and says which points are reliable.
    """

    def solve(out: Outputs, series: Integers, N: Floats, method: Method) -> bool:
        rows, status = lane_order(len(series), N[:, 0]), out["status"]
        if not method.wide and (extreme := take(chain.needs_wide_numbers(), series)).any():
            extreme = for_each(extreme, len(series))
            status[extreme], rows = DECLINED, rows[~extreme[rows]]
        P = chain.phases + method.restarts
        across = len(rows) > max(2, P // 4) and P * chain.up * chain.down <= _LARGEST_RING_ACROSS
        if across:
            entries = len(rows) * min(N.max(), 4096) * P * P * (chain.up + chain.down + 1)
            across = repays(
                levels.compiled(Form(method.wide, True), None), entries * _SECONDS_SAVED
            )
        tabulator = Tabulator(chain, Form(method.wide, across), method.restarts)
        tabled = min(N.max(), 2048 if chain.repeats_from is None else chain.repeats_from) + 1
        doubles = P * tabulator.columns * (tabled + kept_levels)
        doubles += P * P * chain.up * chain.down + N.shape[1] * (P + 8)
        lanes = tabulator.form.lanes
        at_once = max(int(TABLE_DOUBLES // (doubles * lanes)), 1) * lanes
        for first in range(0, len(rows), at_once):
            part = rows[first : first + at_once]
            tiled = np.append(part, part[-1].repeat(-len(part) % lanes)).reshape(-1, lanes)
            own = N[tiled] if len(N) > 1 else np.broadcast_to(N, (*tiled.shape, N.shape[1]))
            batch = Batch(tabulator, series[tiled], tiled, own.transpose(0, 2, 1))
            with np.errstate(all="ignore"):
                status[tiled] = np.where(solve_batch(out, batch), OK, DECLINED)
        return bool(status.any())

    status = np.zeros((len(chosen), capacities.shape[1]), np.int8)
    solve_with_fallback(solve, {**outputs, "status": status}, chosen, capacities, _METHODS)


def _long_run(
    chain: BandedChain, series: Integers, N: Floats, origin: Floats, moments: int
) -> Scaled:
    """The mean excess, time in the top level and rewards, as (entries, series, J).

    `origin` gives every series of the chain the level that its heights are counted from.
    """
    rewards = moments + chain.rewards
    found = Scaled.zeros((_FIRST_REWARD + rewards, len(series), N.shape[1]), wide=True)
    is_large = len(series) * min(N.max(), 4096) >= _LEVELS_WORTH_UNROLLING

    def solve_batch(out: Outputs, batch: Batch) -> Flags:
        tabulator, P = batch.tabulator, batch.tabulator.phases
        shape = ChainShape(P, chain.up, chain.down, moments, chain.rewards, rewards)
        upward = UpwardPass.begun(tabulator, batch.series, shape, origin[batch.series])
        is_small = P * (tabulator.columns + moments) <= _LARGEST_UNROLLED
        upward.unrolled = is_large and is_small and tabulator.form == ACROSS
        means, bits, reliable = means_of(truncate_anywhere(upward, batch.N), tabulator.restarts)
        means = means[:, :, levels.EXCESS : levels.REWARDS + rewards]
        means = means.rearranged(lambda array: array.transpose(0, 3, 1, 2))
        out["value"][batch.rows] = means.value
        if means.bits is None:
            out["bits"][batch.rows, :, :_FIRST_REWARD] = bits.transpose(0, 2, 1)[..., None]
        else:  # wide numbers are never rescaled
            out["bits"][batch.rows] = means.bits
        return reliable.transpose(0, 2, 1)

    assert found.bits is not None
    out = {"value": found.value.transpose(1, 2, 0), "bits": found.bits.transpose(1, 2, 0)}
    _solve_in_batches(chain, out, series, N, 0, solve_batch)
    return found


def _variance(chain: BandedChain, N: Floats, found: Scaled) -> Floats:
    """From the moments about 0 or about N. Where both cancel, another pass centres on the mean."""
    _, number, square, depth, depth_square = found[_FIRST_REWARD:][:MOMENTS_FOR_VARIANCE].doubles()
    from_top = depth_square < square
    second = np.where(from_top, depth_square, square)
    variance = second - np.where(from_top, depth, number) ** 2
    # Doubling needs an origin below the levels that it crosses.
    anchor = anchor_of(chain)
    centre = np.minimum(np.rint(number), np.where(is_far(chain, N, anchor), anchor, np.inf))
    cancels = (variance * _MOST_CANCELLATION < second) & (4 * (number - centre) ** 2 < second)
    while len(series := np.flatnonzero(cancels.any(axis=1))):
        origin = centre[range(len(cancels)), cancels.argmax(axis=1)]
        again = cancels & (centre == origin[:, None])
        columns = np.flatnonzero(again.any(axis=0))
        about = _long_run(chain, series, take(N, series)[:, columns], origin, MOMENTS_ABOUT_CENTRE)
        points, moments = np.ix_(series, columns), about[_FIRST_REWARD:].doubles()
        # The offset is not `number - centre`, whose rounding alone can exceed the variance.
        offset = moments[levels.NUMBER] - moments[levels.SHORTFALL]
        better = moments[levels.SQUARE] - offset**2
        variance[points] = np.where(again[points], better, variance[points])
        cancels &= ~again
    return np.asarray(np.maximum(variance, 0))


def long_run_means(
    chain: BandedChain, count: int, N: Floats, *, variance: bool = False, above: float = 0
) -> LongRunMeans:
    """For `count` series. `number` counts the levels `above` one, at most `repeats_from`."""
    moments = MOMENTS_FOR_VARIANCE if variance else MOMENTS_FOR_MEAN
    found = _long_run(chain, np.arange(count), N, np.full(count, float(above)), moments)
    rewards = [found[_FIRST_REWARD + moments + index] for index in range(chain.rewards)]
    number = found[_FIRST_REWARD + levels.NUMBER]
    return LongRunMeans(
        found[0], found[1], number, rewards, _variance(chain, N, found) if variance else None
    )


def fill_distribution(chain: BandedChain, N: Floats, chances: Floats, certain: float = 1.0) -> None:
    """Fills (M, J, levels) with the chance of each level, or (M, J, levels, phases) of each state.

    The chances sum to `certain`, a power of two.
    """
    chances[...], (count, _, length) = 0, chances.shape[:3]

    def solve_batch(out: Outputs, batch: Batch) -> Flags:
        reliable = np.empty((*batch.rows.shape, batch.N.shape[1]), np.bool_)
        columns = chances_at(batch.tabulator, batch.series, batch.N, length, certain)
        for column, (found, is_reliable) in enumerate(columns):
            found, reliable[:, :, column] = found.transpose(0, 3, 1, 2), is_reliable
            found = found if chances.ndim == 4 else found.cumsum(axis=3)[..., -1]
            out["chances"][batch.rows, column, : found.shape[2]] = np.minimum(found, certain)
        return reliable

    # Near and far capacities keep different levels, so they are solved apart.
    anchor = max(anchor_of(chain), length)
    far = for_each(has_far_chances(chain, N, anchor), count)
    for points in (points for points in (~far, far) if points.any()):
        series, wanted = np.flatnonzero(points.any(axis=1)), np.flatnonzero(points.any(axis=0))
        columns = slice(wanted[0], wanted[-1] + 1)
        own_N, in_place = take(N, series)[:, columns], len(series) == count
        part = chances[:, columns] if in_place else chances[series, columns]
        kept = anchor if points is far else int(own_N.max())
        _solve_in_batches(chain, {"chances": part}, series, own_N, 2 * kept, solve_batch)
        if not in_place:
            chances[series, columns] = part
