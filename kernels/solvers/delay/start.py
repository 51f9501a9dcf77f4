"""Where a tagged customer stands when the steps from slot to slot begin."""

from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import Flags, Floats
from queuesweep.kernels.machinery.laws import row_sums

# `TaggedArrival.found` holds a probability of 1 as this number. In a heavy overload the chance of
# finding room is tiny, and would otherwise underflow.
CERTAIN = 2.0**900
# Slots are skipped only for a customer who has more places than this to gain, and only this many.
_FAR_FROM_FRONT, _MOST_SKIPPED = 200, 2**24


class TaggedArrival(NamedTuple):
    """What a model tells of the queue that a customer arrives at, and of how that queue moves.

    Arrays have a row for each point, or one row for all. With phases, a point has a row for each
    pair of an arrival phase and a service phase, and the service phase varies fastest.
    """

    found: Floats  # the rate of slots with arrivals, by the number already there
    places: Floats  # Pr{a batch has at least i customers}, from i = 1
    advance: Floats  # the law of the places gained in a slot
    servers: Floats  # how many at the front finish independently; 0 if customers leave in order
    finish: Floats  # the chance that one of those finishes in a slot
    sync: Floats
    transitions: Floats = np.ones((1, 1, 1))  # between the phases of the service


class Start(NamedTuple):
    """The law of an admitted customer's position. Every chance is 0 if nobody is admitted."""

    gone: Floats  # it left in its own slot
    serving: Floats  # it has one of the independent servers
    waiting: Floats  # by the places still to gain, from 1, and by phase
    elapsed: Floats  # the slots that `skip_ahead` has passed over


def start_of(arrival: TaggedArrival, capacity: Floats) -> Start:
    """The law at the first slot boundary after the customer's arrival."""
    count, servers = len(capacity), arrival.servers[:, None]
    states = np.arange(arrival.found.shape[1])
    with np.errstate(under="ignore"):
        # Those who find a free server start at once, and without `sync` may finish at once too.
        served_at_once = np.cumsum(arrival.found * (states < servers), axis=1)[:, -1]
        finishes_at_once = np.where(arrival.sync > 0, 0.0, arrival.finish)

        # The others join the queue, and are lost if the slot leaves them beyond the capacity.
        position = _after_own_slot(arrival.found * (states >= servers), arrival)
        places = np.arange(position.shape[1])
        position *= places <= capacity.repeat(len(position) // count)[:, None]
        entering = np.cumsum(position[:, 1:] * (places[1:] <= servers), axis=1)[:, -1]
        # The last column of `position` is past every capacity, so it pads with zeros.
        behind = np.minimum(places[1:] + servers.astype(int), places[-1])
        waiting = _by_next_phase(np.take_along_axis(position, behind, axis=1), arrival, count)

        gone = position[:, 0] + served_at_once * finishes_at_once
        serving = entering + served_at_once * (1 - finishes_at_once)
        gone, serving = row_sums(gone.reshape(count, -1)), row_sums(serving.reshape(count, -1))
        admitted = gone + serving + waiting.reshape(count, -1).cumsum(axis=1)[:, -1]
        admitted[admitted == 0] = 1
        waiting /= admitted[:, None, None]
        return Start(gone / admitted, serving / admitted, waiting, np.zeros(count))


def _after_own_slot(ahead: Floats, arrival: TaggedArrival) -> Floats:
    """The customer's position. With `sync` it joins after the slot's departures, or else before."""
    sync, places, advance = arrival.sync[:, None] > 0, arrival.places, arrival.advance
    return np.where(
        sync,
        _joined(_advanced(ahead, advance), places) if sync.any() else 0.0,
        _advanced(_joined(ahead, places), advance) if not sync.all() else 0.0,
    )


def _joined(ahead: Floats, places: Floats) -> Floats:
    """The tagged customer's position, from the number ahead of its batch."""
    position = np.zeros((len(ahead), ahead.shape[1] + 1))
    for i in range(min(places.shape[1], ahead.shape[1])):
        position[:, i + 1 :] += places[:, i : i + 1] * ahead[:, : ahead.shape[1] - i]
    return position


def _advanced(position: Floats, advance: Floats) -> Floats:
    """The law of a position after one slot's departures. Position 0 is past the front."""
    width = position.shape[1]
    moved, up_to = np.zeros_like(position), np.cumsum(position, axis=1)
    for k in range(advance.shape[1]):
        moved[:, 0] += advance[:, k] * up_to[:, min(k, width - 1)]
        if k + 1 < width:
            moved[:, 1 : width - k] += advance[:, k : k + 1] * position[:, k + 1 :]
    return moved


def _by_next_phase(waiting: Floats, arrival: TaggedArrival, count: int) -> Floats:
    """Sums each point's rows over the phases of this slot, by the service phase of the next."""
    phases = arrival.transitions.shape[1]
    by_phase = waiting.reshape(count, -1, phases, waiting.shape[1])
    total = np.zeros((count, waiting.shape[1], phases))
    for group, phase in np.ndindex(by_phase.shape[1:3]):
        total += by_phase[:, group, phase, :, None] * arrival.transitions[:, None, phase]
    return total


def skip_ahead(start: Start, advance: Floats, negligible: Floats, chosen: Flags) -> None:
    """Moves `start` on through the slots in which the customer cannot yet reach the front.

    The service must have one phase. The law of the places gained in 2m slots is that for m slots,
    convolved with itself. Its width, without the negligible chances, grows only as √m. So m slots
    cost about m operations in all, where one at a time they would cost that width each.
    """
    waiting = start.waiting[:, :, 0]
    nearest = (waiting >= negligible[:, None]).argmax(axis=1)
    far = chosen & (nearest > _FAR_FROM_FRONT) & (start.gone + start.serving < negligible)
    for point in np.flatnonzero(far):
        small = negligible[point]
        chances, front = _trimmed(waiting[point], 0, small)
        # The laws of the gain in 1, 2, 4, … slots, each with the least gain that it holds.
        gains = [_trimmed(advance[point], 0, small)]
        while (
            2 * (len(gains[-1][0]) + gains[-1][1]) < 1.2 * front and 2 ** len(gains) < _MOST_SKIPPED
        ):
            law, least = gains[-1]
            gains.append(_trimmed(np.convolve(law, law), 2 * least, small))
        # The longest skips come first. Those of 16 slots or fewer are not worth making.
        for doublings, (law, least) in list(enumerate(gains))[:4:-1]:
            most = least + len(law) - 1
            while most <= front and start.elapsed[point] < _MOST_SKIPPED:
                chances, front = _trimmed(np.convolve(chances, law[::-1]), front - most, small)
                start.elapsed[point] += 2**doublings
        waiting[point] = 0
        # The sum is 1 but for rounding, which squaring would have doubled each time.
        waiting[point, front : front + len(chances)] = chances / chances.sum()


def _trimmed(chances: Floats, first: int, negligible: float) -> tuple[Floats, int]:
    """A law that starts at `first`, without its negligible ends, and where it then starts."""
    kept = np.flatnonzero(chances >= negligible)
    return chances[kept[0] : kept[-1] + 1], first + int(kept[0])
