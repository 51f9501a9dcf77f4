"""The entry for slotted queues: puts their parameters in one form, and picks the kernels."""

from collections.abc import Callable

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    OK,
    Floats,
    Integers,
    Laws,
    Outputs,
    Statuses,
    fill_cut_off,
    lane_order,
    slack,
)
from queuesweep.kernels.machinery.jit import call_instead
from queuesweep.kernels.machinery.laws import BinomialTable, Precise, constant_from
from queuesweep.kernels.machinery.measures import only_ratios, results_of
from queuesweep.kernels.machinery.precision import DECLINED, solve_with_fallback
from queuesweep.kernels.solvers.delay.capacities import Cycles, solve_capacities
from queuesweep.kernels.solvers.delay.measures import DELAY_MEASURES, solve_delays
from queuesweep.kernels.solvers.delay.service import Line
from queuesweep.kernels.solvers.delay.start import CERTAIN, TaggedArrival
from queuesweep.kernels.solvers.renewal.recurrence import STEPS_BETWEEN_CHECKS
from queuesweep.kernels.solvers.slotted import boundary, distribution, means, unrolled
from queuesweep.kernels.solvers.slotted.cycles import fill_cycles
from queuesweep.kernels.solvers.slotted.transitions import (
    FIRST_ROW,
    NO_TABLE,
    UNUSED,
    SlottedQueues,
)

# A smaller grid would never repay the compilation of an unrolled kernel.
FEWEST_SERIES_TO_UNROLL = 16_384
_SECONDS_SAVED = 5e-8  # by unrolling, for each series
# What the boundary must carry for each measure, beyond what the default ones need.
_CARRIED_FOR = {
    "turned_away": boundary.TURNED_AWAY,
    "p_empty": boundary.EMPTY,
    "mean_waiting": boundary.WAITING,
    "var_number": boundary.VARIANCE,
}
# Falls this much rarer than one of two places are left out, but never those up to a few places.
_RARE, _FALLS_ALWAYS_KEPT = 2.0**-80, 8


def binomial_queues(
    p: Floats, s: Floats, K: Floats, sync: Floats, p_profile: Laws | None
) -> SlottedQueues:
    """Queues in which each of K servers, if busy, finishes with the chance s."""
    return SlottedQueues(True, p, s, K, sync, NO_TABLE, FIRST_ROW, *_profile(p_profile))


def drawn_queues(
    p: Floats, tails: Floats, row: Integers, most: Floats, sync: Floats, p_profile: Laws | None
) -> SlottedQueues:
    """Queues that draw their free servers in each slot, and use at most `most` of them.

    Each series has a `row` of `tails`, which holds Pr{0}, Pr{≥ 1}, Pr{≥ 2}, …
    """
    return SlottedQueues(False, p, UNUSED, most, sync, tails, row, *_profile(p_profile))


def _profile(p_profile: Laws | None) -> tuple[bool, Floats, Integers]:
    if p_profile is None:
        return False, NO_TABLE, FIRST_ROW
    return True, p_profile.table, p_profile.row


def solve_slotted(
    out: Outputs,
    queues: SlottedQueues,
    N: Floats,
    delay: dict[str, Floats],
    most_service: Callable[[], Precise],
    free_laws: Callable[[], Floats] = lambda: NO_TABLE,
) -> None:
    """Fills `out`. `delay` holds the parameters of the delay measures.

    The last two arguments are functions because most calls need neither. N = inf needs the mean
    departures of a queue that never runs short, in extended precision. Delays need the laws behind
    the tails of `drawn_queues`.
    """
    queues = _with_depth_and_base(queues)
    if N.max() == np.inf:
        queues = queues._replace(slack=slack(most_service(), _last_arrival_chance(queues)))
    if "distribution" in out:
        _solve_distribution(out["distribution"], out["status"], queues, N)
        fill_cut_off(out)

    ratios, trimmed = dict(only_ratios(out)), _without_rare_falls(queues)
    if trimmed is not queues and "p_empty" in ratios:
        # In overload, the rarest falls can be the likeliest way to empty.
        _solve_means({"p_empty": ratios.pop("p_empty"), "status": out["status"]}, queues, N)
    if len(ratios) > 1:
        _solve_means(ratios, trimmed, N)

    if out.keys() & DELAY_MEASURES:
        _solve_delays(out, queues, N, delay, free_laws())


def _with_depth_and_base(queues: SlottedQueues) -> SlottedQueues:
    depth = base = queues.servers
    if queues.binomial and depth.max() > 256:
        # More than max(256, 64 K s) departures in a slot have a chance below 1e-350.
        depth = np.minimum(depth, 2 ** np.ceil(np.log2(np.maximum(256, 64 * depth * queues.s))))
    if queues.profiled:
        base = np.maximum(base, constant_from(queues.profile)[queues.profile_row])
    return queues._replace(depth=depth, base=base)


def _last_arrival_chance(queues: SlottedQueues) -> Precise:
    """The chance of an arrival in the states above the base."""
    chance = queues.p.astype(np.longdouble)
    if queues.profiled:
        chance = np.minimum(chance * queues.profile[queues.profile_row, -1], 1)
    return chance


def _without_rare_falls(queues: SlottedQueues) -> SlottedQueues:
    """Cuts a long law short. Without a profile h only grows, so a rare fall cannot matter."""
    if queues.binomial or queues.profiled or queues.servers.max() <= _FALLS_ALWAYS_KEPT:
        return queues
    likely = queues.free_tails[:, 2:] > _RARE * queues.free_tails[:, 2:3]
    kept = np.maximum(likely.sum(axis=1) + 1.0, _FALLS_ALWAYS_KEPT)[queues.free_row]
    if (kept >= queues.servers).all():
        return queues
    servers = np.minimum(queues.servers, kept)
    return queues._replace(servers=servers, depth=servers, base=servers)


def _greatest_depth(queues: SlottedQueues, N: Floats) -> int:
    return int(min(queues.depth.max(), N.max()))


def _suits_unrolling(queues: SlottedQueues, count: int, N: Floats) -> bool:
    if count < FEWEST_SERIES_TO_UNROLL or N.size > 1:
        return False
    depth = _greatest_depth(queues, N)
    is_alike = depth == queues.servers.min() == queues.base.max()
    return bool(is_alike and depth <= unrolled.MOST_SERVERS and depth < N.item())


def _solve_means(out: Outputs, given: SlottedQueues, capacities: Floats) -> None:
    carried = sum(1 << reward for name, reward in _CARRIED_FOR.items() if name in out)
    carried |= given.profiled << boundary.OFFERED

    def solve(out: Outputs, queues: SlottedQueues, N: Floats, in_wide: bool) -> bool:
        results, depth = results_of(out), _greatest_depth(queues, N)
        order = lane_order(len(results.status), queues.base, N[:, 0])
        if not in_wide and _suits_unrolling(queues, len(order), N):
            scope = unrolled.NEAR if N.item() <= depth + STEPS_BETWEEN_CHECKS else unrolled.FAR
            if len(results.others) or N.item() == np.inf:
                scope = unrolled.ANYTHING
            kernel = unrolled.compiled(queues.binomial, depth, scope, carried)
            saved, arguments = len(order) * _SECONDS_SAVED, (queues, order, N, results)
            any_declined = call_instead(kernel, means.compiled(False), saved, *arguments)
            if any_declined is not None:
                if not any_declined:
                    return False
                order = np.flatnonzero(results.status == DECLINED)
                results.status[order] = OK
        scratch = means.scratch(depth, in_wide)
        return means.compiled(in_wide)(queues, order, N, results, carried, *scratch)

    solve_with_fallback(solve, out, given, capacities)


def _solve_distribution(
    chances: Floats,
    status: Statuses,
    given: SlottedQueues,
    capacities: Floats,
    certain: float = 1.0,
) -> None:
    def solve(out: Outputs, queues: SlottedQueues, N: Floats, in_wide: bool) -> bool:
        order = lane_order(len(out["status"]), queues.base, N[:, 0])
        work = distribution.scratch(_greatest_depth(queues, N), chances.shape[2], in_wide)
        kernel = distribution.compiled(in_wide)
        return kernel(queues, order, N, out["distribution"], certain, out["status"], *work)

    solve_with_fallback(solve, {"distribution": chances, "status": status}, given, capacities)


def _solve_delays(
    out: Outputs, queues: SlottedQueues, N: Floats, delay: dict[str, Floats], free_laws: Floats
) -> None:
    def weigh(series: Integers, cycles: Cycles) -> tuple[Line, Floats]:
        own = queues.for_series(series)
        return _line(own, free_laws, cycles.top), fill_cycles(own, cycles)

    def tagged(series: Integers, capacity: Floats) -> TaggedArrival:
        return _tagged_arrival(queues.for_series(series), free_laws, capacity)

    speed = queues.s * queues.servers
    if not queues.binomial:
        speed = queues.free_tails[:, 1:].sum(axis=1)[queues.free_row]
    done = solve_capacities(out, N, weigh, queues.depth, speed, delay)
    solve_delays(out, N, tagged, done, **delay)


def _tagged_arrival(queues: SlottedQueues, free_laws: Floats, capacity: Floats) -> TaggedArrival:
    """What an arrival finds in each of these series, and how it then moves up the line."""
    chances = np.empty((len(capacity), 1, int(capacity.max()) + 1))
    status = np.zeros((len(capacity), 1), np.int8)
    _solve_distribution(chances, status, queues, capacity[:, None], CERTAIN)
    states = np.minimum(np.arange(chances.shape[2]), queues.profile.shape[1] - 1)
    factors = queues.profile[queues.profile_row[:, None], states] * (queues.p > 0)[:, None]
    # A factor can be huge where p is tiny, and would overflow the chances.
    peaks = np.maximum(queues.profile.max(axis=1), 1)[queues.profile_row, None]
    found = chances[:, 0] * (factors / peaks)
    advance, servers, finish, _ = _line(queues, free_laws, capacity)
    return TaggedArrival(found, NO_TABLE, advance[:, 0], servers, finish, queues.sync)


def _line(queues: SlottedQueues, free_laws: Floats, capacity: Floats) -> Line:
    if queues.binomial:
        servers = np.minimum(queues.servers, capacity)
        advance = BinomialTable(servers, queues.s).doubles()[:, : int(queues.depth.max()) + 1]
        return Line(np.ascontiguousarray(advance[:, None]), servers, queues.s)
    k = np.arange(int(queues.servers.max()) + 1)
    rows, most = queues.free_row[:, None], queues.servers[:, None]
    exactly = free_laws[rows, np.minimum(k, free_laws.shape[1] - 1)]
    advance = np.where(k < most, exactly, np.where(k == most, queues.free_tails[rows, k], 0.0))
    return Line(np.ascontiguousarray(advance[:, None]))
