"""The kernel of a user's chain, and plain words for the errors in compiling it."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from queuesweep.errors import InputError
from queuesweep.kernels.machinery.arrays import Outputs
from queuesweep.kernels.machinery.schedules import TIMELINE
from queuesweep.kernels.solvers.chains.program import Program

_KINDS = "Use numbers, lists, arrays, if, loops, math, NumPy and functions made of these."
_WHOLE = ": use int(…), or declare the parameter whole, as in K: int"
# What Numba says, and what that means. The first that matches is used.
_MEANINGS = {
    r"Untyped global name '(\w+)'.*'dict'": "{} is a dict: use a list, or keys that are names",
    r"Untyped global name '(\w+)'": "compiled code has no {}. " + _KINDS,
    r"Unknown attribute '(\w+)' of type readonly": "it cannot use {} of a list or array outside it",
    r"Unknown attribute '(\w+)'": "compiled code has no {} here. " + _KINDS,
    r">>> [gs]etitem\(.*, float64[,)]": "an index is a real number" + _WHOLE,
    r">>> xor\(.*float64": "^ is not a power: write **",
    r">>> (?:and_|or_|[lr]shift)\(.*float64": "it takes bits of a real number" + _WHOLE,
    r">>> (zeros|ones|empty|full)\(float64": "the length given to {} is a real number" + _WHOLE,
    r">>> exception_match": "it catches an exception: test with if instead",
    r">>> (\w+)\(": "{} does not take such values in compiled code. " + _KINDS,
    r"Cannot unify .* for '(\w+)": "{} holds values of different kinds",
    r'Cannot bind .* due to "TypeError: (.*)"': "the arguments of a call do not fit ({})",
    r"yield in a closure": "an inner function yields: define it outside",
}


def _reason(report: str) -> str:
    for pattern, meaning in _MEANINGS.items():
        if found := re.search(pattern, report):
            return meaning.format(*found.groups())
    return f"compiled code cannot do all that this line does. {_KINDS}"


@dataclass(frozen=True)
class ChainKernel:
    """It holds copies of the user's functions, so a worker needs none of the user's modules."""

    program: Program
    not_parameters: Mapping[str, str]  # the function's other arguments, each with the reason

    def __call__(self, out: Outputs, /, **arguments: Any) -> None:
        from queuesweep.kernels.solvers.chains.solving import solve_program
        from queuesweep.kernels.solvers.transient.solving import follow_program

        (follow_program if TIMELINE in arguments else solve_program)(self.program, out, arguments)

    def precheck(self, given: Collection[str]) -> None:
        """Refuses names that are not parameters, and a function that cannot be compiled."""
        from queuesweep.kernels.solvers.chains.compiler import Uncompilable
        from queuesweep.kernels.solvers.chains.filler import filler_of

        program = self.program
        for name in sorted(self.not_parameters.keys() & given):
            message = f"{name} is not a parameter of {program.name}: {self.not_parameters[name]}"
            raise InputError(message + program.quoted(program.moves.heading))
        try:
            filler_of(program)
        except Uncompilable as error:
            message = f"{program.name} cannot be compiled: {_reason(error.report)}"
            raise InputError(message + program.quoted(error.line)) from None
