"""Steps through the states up to K, where each brings one more server into play."""

from typing import NamedTuple

from queuesweep.kernels.arrays import Statuses
from queuesweep.kernels.jit import inline
from queuesweep.kernels.simd import (
    Lanes,
    Mask,
    Strip,
    Tile,
    any_lane,
    flag,
    flushed,
    fma,
    lanes,
    law_rows,
    load,
    load_column,
    where,
)
from queuesweep.kernels.slotted.fast.window import (
    SMALLEST_CHANCE,
    Scale,
    Window,
    is_large,
    rescaled,
)
from queuesweep.kernels.slotted.queues import Queues

# The status of a series whose chances to rise or fall are too small for doubles.
DECLINED = -1
# The far end of a long tail would pass through the subnormal numbers, which are slow.
_SHORT_TAIL, _NEGLIGIBLE_TAIL = 16, 2.0**-900


class Tables(NamedTuple):
    tail: Strip[Lanes]  # Pr{at least m leave} in the coming state
    # By state:
    idle: Strip[Lanes]  # Pr{nobody leaves}
    per_rise: Strip[Lanes]  # 1 / u
    # The next server's chance to finish, or for a drawn number the chance that n + 1 may leave.
    joining: Strip[Lanes]


class Bottom(NamedTuple):
    binomial: bool
    p: Lanes
    sync: Mask
    tables: Tables


@inline
def _one_more_idle(idle: Lanes, s: Lanes) -> Lanes:
    """idle × (1 − s) without rounding 1 − s, an error that K servers would multiply."""
    return idle * where(s < 0.5, 1.0, 1.0 - s) - idle * where(s < 0.5, s, 0.0)


@inline
def tabulate(
    queues: Queues, series: Tile, binomial: bool, depth: int, tables: Tables, status: Statuses
) -> tuple[Bottom, bool]:
    """Also says whether any series is declined. All divisions come here, where they overlap."""
    p = load(queues.p, series)
    servers = load(queues.servers, series)
    sync = load(queues.sync, series) > 0.0
    rows = series if binomial else law_rows(queues.offer_row, series)
    s = load(queues.s, series) if binomial else load_column(queues.offers, rows, 1)
    none_offered = s if binomial else load_column(queues.offers, rows, 0)
    tables.tail[0] = tables.idle[0] = idle = lanes(1.0)
    for n in range(depth + 1):
        column = min(n + 1, queues.offers.shape[1] - 1)
        chance = s if binomial else load_column(queues.offers, rows, column)
        tables.joining[n] = joining = where(servers > n, chance, 0.0)
        more = _one_more_idle(idle, joining) if binomial else none_offered
        tables.per_rise[n] = 1.0 / (p * where(sync, idle, more))
        tables.idle[n + 1] = idle = more
    extreme = (p * idle < SMALLEST_CHANCE) | (s < SMALLEST_CHANCE)
    if any_lane(extreme):
        flag(status, series, 0, extreme, DECLINED)
        for n in range(depth + 1):
            tables.per_rise[n] = where(extreme, 1.0, tables.per_rise[n])
    return Bottom(binomial, p, sync, tables), any_lane(extreme)


@inline
def make_room(window: Window, n: int, scale: Scale) -> Scale:
    """Before entering state n."""
    if n and any_lane(is_large(window.mass[n - 1])):
        return rescaled(window, n - 1, n, scale)
    return scale


@inline
def enter(window: Window, bottom: Bottom, n: int, scale: Scale, joining: Lanes) -> Lanes:
    """Finds h(n) and the falls, and moves the tails on. Returns the mass that is earned below n."""
    tail, per_rise = bottom.tables.tail, bottom.tables.per_rise[n]
    comes, stays_away, held = bottom.p * per_rise, (1.0 - bottom.p) * per_rise, tail[n]
    tail[n + 1] = more = joining * held if bottom.binomial else joining
    with_arrival = where(bottom.sync, 0.0, more)
    below, mass = lanes(0.0), scale.unit * per_rise
    number = mass * n
    for lower in range(n):
        m = n - lower
        window.fall[m] = fall = fma(comes, with_arrival, stays_away * held)
        below, mass = fma(fall, window.mass[lower], below), fma(fall, window.mass[lower], mass)
        number = fma(fall, window.number[lower], number)
        more = fma(joining, tail[m - 1] - held, held) if bottom.binomial else held
        tail[m] = flushed(more, _NEGLIGIBLE_TAIL) if n > _SHORT_TAIL else more
        with_arrival, held = where(bottom.sync, held, more), tail[m - 1]
    window.mass[n], window.number[n], window.fall[n + 1] = mass, number, lanes(0.0)
    return below
