"""The limit of large N.

Above the base the probabilities fall geometrically, by the root σ in (0, 1) of u = Σ D(m) σ^m.
Near saturation 1 − σ would cancel, so it comes from the spare service instead:
slack = Σ D(m) − u = (1 − σ) Σ D(m) (1 + σ + … + σ^(m−1)).
"""

from queuesweep.kernels.jit import routine
from queuesweep.kernels.simd import (
    Lanes,
    Strip,
    Wide,
    any_lane,
    fma,
    lanes,
    load,
    minimum,
    narrow,
    where,
    wide,
)
from queuesweep.kernels.slotted.chain import Chain, Step
from queuesweep.kernels.slotted.tally import Shelf, Tally, one_slot, plus, weighted_sum
from queuesweep.kernels.spread import Spread


@routine
def decay(chain: Chain, step: Step) -> tuple[Lanes, Lanes]:
    """σ and 1 − σ for a chain that has entered its base; harmless values where it is unstable."""
    slack = load(chain.queues.slack, chain.series)
    stable = (slack > 0.0) & (narrow(step.rise / chain.fall[1]) > 0.0)
    target = narrow(step.rise / chain.fall[1])
    # Newton's method falls monotonically to the root of a convex function from above.
    root = where(stable, minimum(target, 1.0), 0.0)
    while True:
        value = slope = lanes(0.0)
        for m in range(chain.depth, 0, -1):
            value += narrow(chain.fall[m] / chain.fall[1])
            value, slope = value * root, fma(slope, root, value)
        better = root - (value - target) / slope
        improves = stable & (better < root)
        if not any_lane(improves):
            break
        root = where(improves, better, root)
    total, partial = wide(0.0), lanes(0.0)
    for m in range(1, chain.depth + 1):
        partial = fma(partial, root, 1.0)
        total += chain.fall[m] * partial
    gap = where(stable, minimum(narrow(wide(slack) / total), 1.0), 1.0)
    return where(gap < 0.5, 1.0 - gap, root), gap


@routine
def limit_tally(chain: Chain, step: Step, known: Shelf, weights: Strip[Wide]) -> Tally:
    """The geometric states, and the climbs that follow each fall out of them."""
    root, gap = decay(chain, step)
    weight = wide(0.0)
    for m in range(chain.depth, 0, -1):
        weight = weight * root + chain.fall[m]
        weights[m] = weight
    first = one_slot(lanes(chain.base + 1.0), step.factor, chain.servers)
    excess = root / gap
    spread = Spread(first.spread.centre, excess, excess / gap)
    tail = Tally(
        first.mass, first.number + excess, spread, first.factor, first.empty, first.waiting + excess
    )
    return plus(weighted_sum(weights, known, 1, chain.depth), wide(1.0) / gap, tail)
