"""The buffers that a process needs, when the other side of the link is steady.

There are three ways to size them, from the slowest to the quickest:

- `exact_sizes` runs the search of `find` on the model `link`;
- `interpolated_sizes` solves `link` at a few sizes near a guess, and interpolates;
- `rough_errors` solves a much smaller chain with the same drift and variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from queuesweep import limits
from queuesweep.fitting.phasing import Phasing
from queuesweep.kernels.machinery.arrays import Floats, Laws, Outputs
from queuesweep.kernels.machinery.laws import Tabulated
from queuesweep.kernels.machinery.processes import ConstantTable, Process, Traffic
from queuesweep.kernels.search import CANDIDATE, Candidates, Search, Target
from queuesweep.kernels.solvers.bursty.solving import solve_link

_FIRST = np.zeros(1, np.int64)
_LOSS = Target("loss", "blocking", at_most=True)
_SIZES_PER_PASS = 256
# The sizes that are tried first: these multiples of a guess, and its neighbours on either side.
_FACTORS, _NEIGHBOURS = (0.8, 1.15), np.arange(-2.5, 3)
# An exact search also tries these, so that its second pass can usually try every size that is left.
_CLOSER_FACTORS = (0.9, 0.95, 0.97, 0.985, 1.015, 1.03, 1.045, 1.06, 1.08)
# The small chain counts in units that put the wanted size at `_MIDDLE`. It is solved at `_LEVELS`.
_MIDDLE, _LEVELS = 12, np.array([3.0, 8.0, 17.0, 36.0])
# A slot's change overshoots both ends of a buffer, so the buffer acts as if it were wider than it
# is, by this many standard deviations of that change.
_OVERSHOOT = 1.165


@dataclass(frozen=True)
class Goal:
    """The sizes that replay needs, with a row for each steady rate and a column for each loss."""

    role: str
    mean: float
    steady: Floats
    losses: Floats
    sizes: Floats

    def errors_of(self, crossings: Floats) -> Floats:
        """The logarithm of each crossing's ratio to its size, in one flat array.

        A crossing is the real size at which a loss is just met. On average that is half a place
        below the least whole size.
        """
        return np.ravel(np.log((np.maximum(crossings, 0.5) + 1) / (self.sizes + 0.5)))

    def off_by(self, errors: Floats) -> Floats:
        """The crossings that have these errors: the inverse of `errors_of`."""
        return np.maximum((self.sizes + 0.5) * np.exp(errors.reshape(self.sizes.shape)) - 1, 0.5)

    def drifts(self, rates: Floats) -> Floats:
        """The queue's mean rise in a slot, for each steady rate and each of `rates`."""
        return np.subtract.outer(self.steady, rates) * (1 if self.role == "capacity" else -1)


def _steady(rate: float) -> Process:
    return Process.plain(Laws(ConstantTable(np.array([rate])), _FIRST))


def _blocking(arrivals: Process, capacity: Process, count: int, N: Floats) -> Floats:
    """The loss of `link`, with a row for each of `count` series and a column for each N."""
    blocking = np.empty((count, len(N)))
    solve_link(
        {"blocking": blocking, "status": np.zeros(blocking.shape, np.int8)},
        arrivals=Traffic((arrivals,), _FIRST),
        capacity=Traffic((capacity,), _FIRST),
        N=N[None],
        sync=np.zeros(1),
    )
    return blocking


class _LossCurve:
    """The loss of a process against one steady rate, by size of buffer. No size is solved twice."""

    def __init__(self, process: Process, role: str, rate: float) -> None:
        steady = _steady(rate)
        self.sides = (steady, process) if role == "capacity" else (process, steady)
        self.known = {0.0: 1.0}

    def at(self, sizes: Floats) -> Floats:
        """One pass, which costs about as much as the largest new size does, serves all of them."""
        if len(new := np.setdiff1d(sizes, list(self.known))):
            self.known |= zip(new, _blocking(*self.sides, 1, new)[0], strict=True)
        return np.array([self.known[size] for size in sizes])

    def kernel(self, out: Outputs, *, N: Floats) -> None:
        out["blocking"][...] = self.at(N.ravel()).reshape(N.shape)

    def least_sizes(self, losses: Floats, guesses: Floats) -> Floats:
        """For each loss, the least size that meets it. `guesses` only make the search quicker."""
        self.at(guesses)  # the search asks for N = 1 by itself, which would be a pass of its own
        candidates = Candidates(
            1, limits.CAPACITY, whole=True, per_pass=_SIZES_PER_PASS, guesses=tuple(guesses)
        )
        sizes = np.empty((len(losses), 1))
        search = Search(self.kernel, "N", "N", candidates, (_LOSS,), one_queue=True)
        search({"N": sizes, "status": np.zeros(sizes.shape, np.int8)}, N=CANDIDATE, loss=losses)
        return sizes[:, 0]

    def crossings(self, losses: Floats, guesses: Floats) -> Floats:
        """Where the curve crosses each loss, taking its logarithm as straight between sizes."""
        sizes = np.append(0, guesses)
        while self.at(sizes)[-1] > losses.min():
            sizes = np.append(sizes, np.ceil(sizes[-1] * np.geomspace(1.2, 3, 4)))
        first_met = (self.at(sizes) > losses[:, None]).argmin(axis=1)
        below, above = sizes[first_met - 1], sizes[first_met]
        if (above > 2 * below + 1).any():  # too far apart for a straight line
            above = self.least_sizes(losses, sizes[1:])
            below = above - 1
        high, low = (np.log(np.maximum(self.at(ends), 1e-300) / losses) for ends in (below, above))
        return np.asarray(below + (above - below) * high / (high - low))


def _around(near: Floats, factors: Sequence[float]) -> Floats:
    """Ascending sizes, from 1, that are likely to bracket each of `near` closely."""
    multiples, neighbours = np.outer(near, factors), np.add.outer(near, _NEIGHBOURS)
    sizes = np.r_[1, near.min() / 2, multiples.ravel(), neighbours.ravel()]
    return np.unique(np.ceil(np.maximum(sizes, 1)))


def exact_sizes(process: Process, goal: Goal, near: Floats) -> Floats:
    """The least sizes that meet the goal's losses. `near` has guesses for each steady rate."""
    return np.array(
        [
            _LossCurve(process, goal.role, rate).least_sizes(
                goal.losses, _around(guesses, _FACTORS + _CLOSER_FACTORS)
            )
            for rate, guesses in zip(goal.steady, near, strict=True)
        ]
    )


def interpolated_sizes(process: Process, goal: Goal, near: Floats) -> Floats:
    """About where the loss crosses the goal's losses, usually from one pass for each steady rate.

    This stands beside `exact_sizes` because tuning needs only an estimate. With a search in its
    place, fits of the eight public traces in the benchmarks took 1.1 to 1.7 times as long.
    """
    return np.array(
        [
            _LossCurve(process, goal.role, rate).crossings(goal.losses, _around(guesses, _FACTORS))
            for rate, guesses in zip(goal.steady, near, strict=True)
        ]
    )


def rough_errors(phasings: Sequence[Phasing], goal: Goal) -> Floats:
    """For each phasing, about what `Goal.errors_of` its exact sizes would be.

    The queue is counted in large units and long steps, so that it moves by at most one unit in a
    step, and a buffer of any size has only a few levels. In each phase, the rates of moving up and
    down give the true drift, and the geometric decay of a diffusion with the true variance. That is
    the scheme of D. L. Scharfetter and H. K. Gummel, "Large-signal analysis of a silicon Read diode
    oscillator", IEEE Transactions on Electron Devices 16(1), 64–77, 1969.
    """
    # The axes are phasing, steady rate, loss and phase.
    phases = max(phasing.stages.sum() for phasing in phasings)
    shape = (len(phasings), len(goal.steady), 1, phases)
    drift, variance, moves = np.full(shape, -1e-9), np.zeros(shape), np.zeros((*shape, phases))
    moves[..., 1:, 0] = 1e-9  # phases that only pad the array are left, and never entered
    fraction = goal.steady[:, None] % 1
    for at, phasing in enumerate(phasings):
        count = len(classes := phasing.classes)
        drift[at, :, 0, :count] = goal.drifts(phasing.rates[classes])
        variance[at, :, 0, :count] = phasing.variances[classes] + fraction * (1 - fraction)
        moves[at, ..., :count, :count] = phasing.transitions() * (1 - np.eye(count))

    # The size of a unit, the rates of moving up and down by one, and the slots in a step.
    spread = np.sqrt([one.variances @ one.slots / one.slots.sum() for one in phasings])
    margin = np.maximum(_OVERSHOOT * spread, 1)[:, None, None]
    unit = (goal.sizes + margin)[..., None] / (_MIDDLE + 1)
    speed = np.maximum(np.abs(drift), 1e-12 * goal.mean) / unit
    steepness = np.minimum(2 * speed * unit**2 / np.maximum(variance, 1e-300), 20)
    against = speed / np.expm1(steepness)
    up, down = against + speed * (drift > 0), against + speed * (drift <= 0)
    step = 0.5 / np.maximum(up + down, moves.sum(axis=-1)).max(axis=-1, keepdims=True)
    moves = (moves * step[..., None]).reshape(-1, phases, phases)
    moves += np.eye(phases) * (1 - moves.sum(axis=-1, keepdims=True))
    # One customer comes in every step, and 0, 1 or 2 leave.
    served = np.stack([up * step, 1 - (up + down) * step, down * step], -1).reshape(-1, phases, 3)
    rows = np.arange(len(moves))
    laws = tuple(Laws(Tabulated(served[:, phase]), rows) for phase in range(phases))
    lost = _blocking(_steady(1), Process(moves, laws), len(moves), _LEVELS)

    # Back in customers and slots, find the width of buffer at which each loss is just met.
    offered = goal.steady[:, None, None] if goal.role == "capacity" else goal.mean
    share = lost.reshape(*step.shape[:-1], -1) * unit / step / offered
    surplus = np.log(np.maximum(share, 1e-300) / goal.losses[:, None]).reshape(len(moves), -1)
    widths = np.exp(_crossing(np.log(_LEVELS + 1), surplus)).reshape(unit.shape[:-1]) * unit[..., 0]
    # A rough size can be negative, so below half of the goal an arcsinh continues the logarithm.
    ratios = ((widths - margin + 1) / (goal.sizes + 1)).reshape(len(phasings), -1)
    return np.log(np.maximum(ratios, 0.5)) + np.arcsinh(np.minimum(2 * ratios - 1, 0))


def _crossing(x: Floats, falling: Floats) -> Floats:
    """Where each row passes through 0, on straight lines that go on a little past both ends."""
    rows, after = np.arange(len(falling)), np.clip((falling > 0).sum(axis=1), 1, len(x) - 1)
    high, low = falling[rows, after - 1], falling[rows, after]
    found = x[after - 1] + (x[after] - x[after - 1]) * high / np.maximum(high - low, 1e-9)
    excess = found - np.clip(found, x[0], x[-1])
    return np.asarray(found - excess + np.arcsinh(excess))
