"""Processes, which give a count in each slot, as kernels take them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from queuesweep.kernels.machinery.arrays import Floats, Integers, Laws, for_each, take
from queuesweep.kernels.machinery.gth import stationary
from queuesweep.kernels.machinery.laws import LawTable, Precise, Precision, row_sums


@dataclass
class ConstantTable(LawTable):
    """The two whole numbers nearest to `value`, with that mean."""

    value: Floats

    def weights(self, dtype: Precision) -> NDArray[Any]:
        rows, below = np.arange(len(self.value)), np.floor(self.value).astype(np.int64)
        above = self.value.astype(dtype) - below
        weights = np.zeros((len(rows), int(np.ceil(self.value.max())) + 1), dtype)
        weights[rows, below + (above > 0)] = above
        weights[rows, below] = 1 - above
        return weights

    def moments(self) -> tuple[Precise, Floats]:
        below = np.floor(self.value)
        return self.value.astype(np.longdouble), below * (below - 1 + 2 * (self.value - below))


class Process(NamedTuple):
    """In each slot the phase draws a count from its law, and then moves. A plain law has one."""

    transitions: Floats  # (1 or M, phases, phases)
    laws: tuple[Laws, ...]  # one for each phase

    @classmethod
    def plain(cls, law: Laws) -> "Process":
        return cls(np.ones((1, 1, 1)), (law,))

    def for_series(self, series: Integers | slice) -> "Process":
        return Process(take(self.transitions, series), tuple(take(x, series) for x in self.laws))

    def stationary(self) -> Precise:
        """The long-run law of the phases: (1 or M, phases)."""
        return stationary(self.transitions)

    def mean(self) -> Precise:
        """The long-run count in a slot: (1 or M,)."""
        means = np.broadcast_arrays(*(law.source.moments()[0][law.row] for law in self.laws))
        return row_sums(self.stationary() * np.stack(means, axis=1))


class Recorded(NamedTuple):
    """A trace, which every series shares."""

    counts: Integers

    def mean(self) -> float:
        return float(self.counts.mean())


class Traffic(NamedTuple):
    """The processes that a parameter can be, and which of them each series has."""

    options: tuple[Any, ...]  # each a `Process`, or for `replay` a `Recorded`
    choice: Integers  # (1 or M,)

    def for_series(self, series: Integers | slice) -> "Traffic":
        choice = take(self.choice, series)
        if len(self.options) == 1:
            return Traffic((take(self.options[0], series),), choice)
        used, choice = np.unique(choice, return_inverse=True)
        return Traffic(tuple(take(self.options[index], series) for index in used), choice)


def combinations(count: int, *given: Traffic) -> Iterator[tuple[Integers, list[Any]]]:
    """Groups of series that made the same choices, each with its part of the options chosen."""
    key = np.zeros(count, np.int64)
    for traffic in given:
        key = key * len(traffic.options) + traffic.choice
    order = np.argsort(key, kind="stable")
    for series in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
        chosen = (t.options[for_each(t.choice, count)[series[0]]] for t in given)
        yield series, [take(option, series) for option in chosen]
