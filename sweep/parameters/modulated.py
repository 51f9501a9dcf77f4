"""Markov-modulated processes, in which the law of a slot's count depends on a phase."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from queuesweep import limits
from queuesweep.errors import InputError, counted, listed, shown
from queuesweep.grid.coordinates import is_labelled
from queuesweep.grid.spans import Span
from queuesweep.kernels.machinery.arrays import Floats, Laws
from queuesweep.kernels.machinery.laws import LawTable, Tabulated
from queuesweep.kernels.machinery.processes import Process
from queuesweep.parameters.families import Constant, Family, law_table
from queuesweep.parameters.law import LAW
from queuesweep.parameters.number import Number
from queuesweep.parameters.schedule import Schedule

# The kind of a plain number that stands in the place of a law.
AMOUNT = Constant.kinds["value"]
_DURATION = Number(1, 10**15)


def is_amount(value: Any) -> bool:
    """Whether a value in the place of a law is the argument of a `Constant`. A list is a law."""
    if is_labelled(value):
        return "k" not in value.dims
    is_scalar = isinstance(value, numbers.Real | str) or getattr(value, "ndim", None) == 0
    return value is None or is_scalar or isinstance(value, range | Span | Schedule)


@dataclass(frozen=True)
class OnOff:
    """A process that alternates between two phases, each lasting a geometric number of slots.

    Like any number in a study, one of its numbers can be swept, derived by a formula, or left out
    for `find` to seek. It is named after its parameter, as in `capacity_mean_off`.

    Parameters
    ----------
    on, off : float, list of float, family or str, optional
        The count in a slot of each phase: a list of probabilities, a family such as `Poisson`, or
        a number, which stands for a `Constant`.
    mean_on, mean_off : float, array-like or str, optional
        The mean length of each phase in slots, which is 1 or more.

    Attributes
    ----------
    on, off, mean_on, mean_off
        As given.
    phases : dict
        `on` and `off`, by those names.

    Examples
    --------
    A link is down for a twentieth of the time. Longer outages need a larger buffer:

    >>> import queuesweep as qs
    >>> link = qs.OnOff(on=1, off=0, mean_on="19 * capacity_mean_off", mean_off=[1, 4])
    >>> sized = qs.find("link", "N", at_most={"blocking": 1e-6}, arrivals=0.8, capacity=link)
    >>> sized.N.values.tolist()
    [7.0, 40.0]
    """

    on: Any = None
    off: Any = None
    mean_on: Any = None
    mean_off: Any = None
    kinds: ClassVar = {"mean_on": _DURATION, "mean_off": replace(_DURATION, lowers_mean=True)}

    @property
    def phases(self) -> dict[str, Any]:
        """`on` and `off`, by those names."""
        return {"on": self.on, "off": self.off}


class Modulated:
    """A process whose phase follows a Markov chain, and gives the law of the count in each slot.

    In a slot the phase first draws the count from its own law, and then moves. Its numbers cannot
    be swept. To compare processes, give a parameter a mapping of names to them.

    Parameters
    ----------
    transitions : array-like
        A square matrix of up to 256 phases. Row i has the probabilities of the phase that follows
        phase i. The chain must have one closed class, and may be periodic.
    laws : list
        The law of each phase: a list of probabilities, a family whose arguments are single
        numbers, or a number, which stands for a `Constant`.

    Attributes
    ----------
    transitions : numpy.ndarray
        The matrix, read-only, with each row scaled to sum to 1.
    phases : tuple
        The law of each phase, as a family or an array of probabilities.
    laws : numpy.ndarray
        The probability of each count, with a row for each phase.
    mean : float
        The mean count in a slot, in the long run.

    Raises
    ------
    InputError
        If a row is not a distribution, there is not one law for each phase, or the long run would
        depend on the first phase.

    Examples
    --------
    >>> import queuesweep as qs
    >>> bursts = qs.Modulated([[0.9, 0.1], [0.3, 0.7]], [[0.8, 0.2], 2])
    >>> round(bursts.mean, 6)
    0.65
    >>> round(qs.solve("link", arrivals=bursts, capacity=1, N=20).blocking.item(), 4)
    0.003
    """

    def __init__(self, transitions: Any, laws: Any) -> None:
        self.transitions = _checked_transitions(transitions)
        count = len(self.transitions)
        if not _is_sequence(laws) or len(laws) != count:
            raise InputError(
                f"laws = {shown(laws)} is not allowed: transitions has "
                f"{counted(count, 'phase')}, so it must list as many laws"
            )
        self.phases = tuple(_fixed_law(f"laws[{at}]", law) for at, law in enumerate(laws))
        tables = (Laws(_table(law), np.zeros(1, np.int64)) for law in self.phases)
        self.process = Process(self.transitions[None].copy(), tuple(tables))  # as kernels take it

    def __repr__(self) -> str:
        return f"<Modulated with {counted(len(self.phases), 'phase')}, mean {self.mean:.6g}>"

    @property
    def laws(self) -> Floats:
        """The probability of each count, with a row for each phase."""
        rows = [law.table[0] for law in self.process.laws]
        width = max(map(len, rows))
        return np.array([np.pad(row, (0, width - len(row))) for row in rows])

    @property
    def mean(self) -> float:
        """The mean count in a slot, in the long run."""
        return float(self.process.mean()[0])


def _is_sequence(value: Any) -> bool:
    sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    return sized and not isinstance(value, str | Mapping)


def _fixed_law(name: str, law: Any) -> Family | Floats:
    if isinstance(law, numbers.Real):
        return Constant(AMOUNT.single(name, law))
    if not isinstance(law, Family):
        return LAW.rows(name, law)
    given = {
        key: kind.single(f"{name}.{key}", getattr(law, key)) for key, kind in law.kinds.items()
    }
    return type(law)(**given)


def _table(law: Family | Floats) -> LawTable:
    if isinstance(law, Family):
        arguments = (np.array([getattr(law, key)], np.float64) for key in law.kinds)
        return law_table(type(law), *arguments)
    return Tabulated(law[None].copy())


def _checked_transitions(given: Any) -> Floats:
    if _is_sequence(given) and len(given) > limits.PHASES:
        raise InputError(f"transitions has {len(given):,} phases: it can have {limits.PHASES}")
    rows = (
        list(np.asarray(given) if hasattr(given, "ndim") else given) if _is_sequence(given) else []
    )
    if not rows or not all(_is_sequence(row) and len(row) == len(rows) for row in rows):
        raise InputError(
            f"transitions = {shown(given)} is not allowed: "
            "it must be square, with a row of probabilities for each phase"
        )
    matrix = np.array([LAW.rows(f"transitions[{at}]", row) for at, row in enumerate(rows)])
    # A row that is off by rounding alone is kept, so that a stored process reads back the same.
    sums = matrix.sum(axis=1, keepdims=True)
    matrix /= np.where(np.abs(sums - 1) > 2.0**-49, sums, 1)
    _check_one_closed_class(matrix)
    matrix.flags.writeable = False
    return matrix


def _check_one_closed_class(matrix: Floats) -> None:
    # Warshall's algorithm finds the phases that each one can reach.
    reaches = (matrix > 0) | np.eye(len(matrix), dtype=bool)
    for through in range(len(matrix)):
        reaches |= reaches[:, through, None] & reaches[through]
    recurrent = np.flatnonzero((reaches <= reaches.T).all(axis=1))
    apart = recurrent[~reaches[recurrent[0], recurrent]]
    if len(apart):
        first, second = (listed(np.flatnonzero(reaches[at])) for at in (recurrent[0], apart[0]))
        raise InputError(
            f"transitions must have one closed class, but the phases {{{first}}} and {{{second}}} "
            "never lead to each other, so the long run would depend on the start"
        )
