"""Warns when the answer of `find` relies on customers leaving in the slot of their arrival.

Unless `sync` is true, a buffer holds only what is left at the end of a slot. A real ring buffer
must hold all that comes between two ticks, so an N that is smaller than that misleads.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Integers, Laws, for_each
from queuesweep.kernels.machinery.laws import row_sums, tail_sums
from queuesweep.kernels.machinery.processes import Process, Recorded, Traffic, combinations

_NOTABLE_LOSS = 0.01  # where no target bounds the loss


def _excess(arrivals: Process | Recorded, N: Integers) -> Floats:
    """The mean number by which a slot's arrivals exceed each N."""
    if isinstance(arrivals, Recorded):
        above = np.sort(arrivals.counts[arrivals.counts > N.min()]).astype(np.float64)
        first = np.searchsorted(above, N)
        totals = tail_sums(np.append(above, 0))
        return np.asarray((totals[first] - N * (len(above) - first)) / len(arrivals.counts))
    by_phase = []
    for law in arrivals.laws:
        beyond = tail_sums(tail_sums(np.pad(law.table, ((0, 0), (0, 1)))))
        by_phase.append(beyond[law.row, np.minimum(N + 1, beyond.shape[1] - 1)])
    return row_sums(arrivals.stationary() * np.stack(by_phase, axis=1)).astype(np.float64)


def _allowed_loss(
    given: Mapping[str, Any], series: Integers, count: int, offered: Floats
) -> Floats:
    """The share of the customers that the targets allow to be lost."""
    shares = {
        "blocking_at_most": lambda most: most,
        "log10_blocking_at_most": lambda most: 10.0 ** np.minimum(most, 0),
        "lost_at_most": lambda most: most / offered,
    }
    allowed = [shares[name](for_each(given[name], count)[series]) for name in given.keys() & shares]
    return np.asarray(np.min(allowed, axis=0)) if allowed else np.full(len(series), _NOTABLE_LOSS)


@np.errstate(all="ignore")  # with no arrivals, the shares are NaN and fail every comparison
def doubt_about_sync(given: Mapping[str, Any], count: int) -> str | None:
    """A warning, if at some answer one slot's arrivals alone would overflow N too often."""
    if given["sync"].all():
        return None
    arrivals = given["a_k" if "a_k" in given else "arrivals"]
    if isinstance(arrivals, Laws):
        arrivals = Traffic((Process.plain(arrivals),), np.zeros(1, np.int64))
    sides = [arrivals, given["capacity"]] if "capacity" in given else [arrivals]
    for series, chosen in combinations(count, *sides):
        N, own = for_each(given["N"].ravel(), count)[series], chosen[0]
        mean = np.asarray(own.mean(), float)
        lost = _excess(own, np.minimum(N, 2.0**53).astype(np.int64)) / mean
        slots = max((len(side.counts) for side in chosen if isinstance(side, Recorded)), default=1)
        too_many = lost > _allowed_loss(given, series, count, slots * mean) * (1 + 1e-9)
        for at in np.flatnonzero(too_many & (for_each(given["sync"], count)[series] == 0))[:1]:
            return (
                f"N = {N[at]:,.0f} could not hold one slot's arrivals. It is enough only because, "
                "with sync = false, those who leave in the slot of their arrival take no room. If "
                "they must wait in the buffer for the next tick, as in a ring buffer, it would "
                f"lose at least {100 * lost[at]:.3g}% of them: give sync = true"
            )
    return None
