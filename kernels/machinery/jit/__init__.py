"""How kernels become machine code.

A kernel that is not in the cache is first interpreted: its own source runs as plain Python, with
each vector operation a call into `simd`. It is compiled once that has taken too long. Both ways
give the same bits, provided that scalar code keeps to what Python and Numba read alike: `math`
and not NumPy for functions, no `**` on floats, and no `~` or `+` between two truth values.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from queuesweep.kernels.machinery.jit.steps import Step
from queuesweep.kernels.machinery.jit.tiers import Entry

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """An entry point. It may be a closure, and takes its arguments by position."""
    return cast(Function, Entry(function))


def variant(name: str) -> Callable[[Function], Function]:
    """`kernel` for one of several closures, with a name to know it by in the cache."""

    def named(function: Function) -> Function:
        return cast(Function, Entry(function, name))

    return named


def repays(faster: Callable[..., Any], seconds_saved: float) -> bool:
    """Whether a `variant` that only saves time is worth its compilation. See `Entry.repays`."""
    return cast(Entry, faster).repays(seconds_saved)


def call_instead(faster: Any, general: Any, seconds_saved: float, *arguments: Any) -> Any:
    """Calls a `variant` that only saves time, or else gives None. See `Entry.instead_of`."""
    return cast(Entry, faster).instead_of(general, seconds_saved, *arguments)


def inline(function: Function) -> Function:
    """A step of a kernel that is inlined into its callers."""
    return cast(Function, Step(function, inlined=True))


def routine(function: Function) -> Function:
    """A step of a kernel that is too large to be worth inlining into its callers."""
    return cast(Function, Step(function, inlined=False))
