"""How a built-in model states its chain: as moves and rewards, much as a user's `qs.chain` does.

    @statement(Clock.RATES)
    def mm1(n: int, phase: int, lam: float, mu: float) -> Moves:
        yield n + 1, 0, lam
        if n > 0:
            yield n - 1, 0, mu

    @mm1.reward
    def offered(lam: float) -> float:
        return lam

A move is the next level, the next phase and a weight. One that would end above N ends at N, and the
excess is lost. A statement differs from a user's chain in these ways:

- A parameter's annotation is its type. Besides `float`, `int` and `bool` it can be `Floats`, for a
  law or a profile, or `PhaseLaws`, for a process. The chain then has a phase for each combination
  of its processes' phases, of which the first process's varies slowest.
- A function may take `N`, if the capacity changes more than where moves end. Each capacity then
  costs a pass of its own.
- A reward is named after one of `measures.SUMS`, and takes any of the parameters by name. The
  solver itself supplies `time`, `number`, `squares`, `empty` and `full`, unless a reward does. A
  reward `lost` is added to the excess. One of any other name gives its mean, when followed in time.
"""

import builtins
import enum
import functools
import hashlib
import inspect
import marshal
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any, TypeVar

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.kernels.solvers.chains.program import Call, Line, Program

Moves = Iterator[tuple[float, int, float]]
Reward = TypeVar("Reward", bound=Callable[..., float])

NO_PROFILE: Floats = np.ones(1)


class Clock(enum.Enum):
    """What a step of the chain is, and so what its weights and rewards are counted per."""

    SLOTS = enum.auto()  # weights are chances per slot
    RATES = enum.auto()  # weights are rates
    # The chain is embedded at the departures of one server, whose service time is the unit of time.
    # Its level is the number that a departure leaves behind, which is at most N − 1.
    DEPARTURES = enum.auto()


class Statement:
    """A model's chain, which `solving.solve_statement` can solve with nothing more."""

    def __init__(self, moves: Callable[..., Moves], clock: Clock, phases: int) -> None:
        self.moves, self.clock, self.phases = moves, clock, phases
        self.rewards: dict[str, Callable[..., float]] = {}
        self.program = functools.cache(self._program)

    def reward(self, function: Reward) -> Reward:
        self.rewards[function.__name__] = function
        self.program.cache_clear()
        return function

    @functools.cached_property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """Those of all the functions, after the state."""
        found: dict[str, inspect.Parameter] = {}
        for function in (self.moves, *self.rewards.values()):
            found = dict(inspect.signature(function).parameters) | found
        return {name: given for name, given in found.items() if name not in ("n", "phase")}

    def _program(self, phases: int) -> Program:
        """The functions in the form that can be compiled, for that many phases."""
        places = {name: place for place, name in enumerate(["n", "phase", *self.parameters])}
        files: dict[FunctionType, str] = {}

        def call(function: Any) -> Call:
            arguments = tuple(places[name] for name in inspect.signature(function).parameters)
            return Call(_isolated(function, files), arguments, Line.of(function))

        moves = call(self.moves)
        measures = {name: call(function) for name, function in self.rewards.items()}
        # Compiled code is found by the digest, so that must change with any of the functions.
        # Later versions of marshal than 2 can write the same code in more than one way.
        code = marshal.dumps([phases, *(function.__code__ for function in files)], 2)
        return Program(
            name=self.moves.__name__,
            digest=hashlib.sha256(code).hexdigest(),
            phases=phases,
            parameters={name: given.annotation for name, given in self.parameters.items()},
            constants=(),
            moves=moves,
            measures=measures,
            lines={},
            files=files,
            is_built_in=True,
        )


def statement(clock: Clock, phases: int = 1) -> Callable[[Callable[..., Moves]], Statement]:
    return lambda moves: Statement(moves, clock, phases)


def _isolated(function: FunctionType, files: dict[FunctionType, str]) -> FunctionType:
    """A copy that sees only the globals that it uses, with the functions among them copied too."""
    code, names = function.__code__, vars(builtins) | function.__globals__
    used = {name: names[name] for name in code.co_names if name in names}
    copies = {name: _isolated(f, files) for name, f in used.items() if isinstance(f, FunctionType)}
    copy = FunctionType(code, used | copies)
    files[copy] = code.co_filename
    return copy
