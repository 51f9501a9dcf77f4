"""Decides whether a call is interpreted or compiled, unless QUEUESWEEP_COMPILE does."""

import contextlib
import contextvars
import functools
import gc
import logging
import os
import threading
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from queuesweep.kernels.machinery.jit import cache, time_limit
from queuesweep.kernels.machinery.jit.gangs import in_gangs
from queuesweep.kernels.machinery.jit.steps import PACKAGE, Step, described_type, digest_of

# A kernel is interpreted for about as long as compiling it would take: so much to start the
# compiler, and so much for each line. A call counts as at least `_LEAST_SECONDS`, since many quick
# ones foretell more.
SECONDS_TO_START, SECONDS_PER_LINE, _LEAST_SECONDS = 0.7, 0.01, 0.005
# Over all processes it may take this many times as long, so a question asked again is compiled too.
_TIMES_OVER_ALL = 2
# The parts of a job are not all alike, so they may run this far ahead of their share of the time.
_SECONDS_OF_CREDIT = 0.5
# A job may be spread over this many forms of a kernel, which would each have to be compiled.
_FORMS_IN_A_JOB = 8
# Arrays this large foretell a long call.
_MOST_BYTES = 2**22

being_compiled: list["Entry"] = []
_heavy = contextvars.ContextVar("heavy", default=False)
_always = contextvars.ContextVar("always", default=False)
_share = contextvars.ContextVar("share", default=1.0)
_log = logging.getLogger("queuesweep")


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def heavy_work(plainly: bool = True) -> contextlib.AbstractContextManager[None]:
    """Within this, kernels are compiled at once, but for those that can take gangs."""
    return _setting(_heavy, plainly or _heavy.get())


def at_full_speed(wanted: bool = True) -> contextlib.AbstractContextManager[None]:
    """For timing: within this, everything is compiled."""
    return _setting(_always, wanted)


def part_of_job(share: float) -> contextlib.AbstractContextManager[None]:
    """Says how much of a job this is, so that its time foretells that of the whole."""
    return _setting(_share, share * _share.get())


def users_choice() -> str | None:
    given = os.environ.get("QUEUESWEEP_COMPILE")
    return given if given in ("always", "never") else None


def _when() -> str | None:
    return users_choice() or ("always" if _always.get() else None)


def _arrays_in(value: Any) -> Iterator[NDArray[Any]]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple):
        for item in value:
            yield from _arrays_in(item)


class Entry(Step):
    checked_range = staticmethod(time_limit.paced_range)

    def __init__(self, function: Any, variant: str = "") -> None:
        super().__init__(function, inlined=False)
        self.home = function.__module__.removeprefix(f"{PACKAGE}.")
        self.title = ".".join(filter(None, (self.home, function.__name__, variant)))
        self.takes_gangs = "series_at_once" in function.__code__.co_names
        self.seconds_spent, self.credit, self.is_compiled = 0.0, _SECONDS_OF_CREDIT, False
        self._interpreting, self._compiling = threading.RLock(), threading.RLock()

    def __call__(self, *arguments: Any) -> Any:
        when = _when()
        if when == "never" or _jit_is_disabled():
            return self._interpret(arguments)
        if not self.is_compiled:
            with self._interpreting:
                if when != "always" and (name := self._name_if_small(arguments)):
                    finished, result = self._attempt(name, arguments)
                    if finished:
                        return result
                self.is_compiled = self.dispatcher is not None
        return self.dispatcher(*arguments)

    @property
    def seconds_to_compile(self) -> float:
        return SECONDS_TO_START + SECONDS_PER_LINE * self.lines

    def repays(self, seconds_saved: float) -> bool:
        """Whether to call this faster form of another kernel, which would save so much time.

        It is compiled once the savings that all processes have forgone would have paid for that,
        or if this job alone would pay many times over.
        """
        if (when := _when()) or self._has_machine_code():
            return when != "never"
        foreseen = seconds_saved / _share.get() / _FORMS_IN_A_JOB
        if max(foreseen, cache.seconds_lost(self._name, seconds_saved)) > self.seconds_to_compile:
            self.is_compiled = self.dispatcher is not None
        return self.is_compiled

    def instead_of(self, general: "Entry", seconds_saved: float, *arguments: Any) -> Any:
        """The result of this faster form, or None if the `general` kernel must do the work.

        While neither is compiled, it is also the faster to interpret.
        """
        if self.repays(seconds_saved):
            return self(*arguments)
        if _when() or _jit_is_disabled() or general._has_machine_code():
            return None
        with general._interpreting:
            name = self._name_if_small(arguments)
            return self._attempt(name, arguments)[1] if name else None

    @property
    def _name(self) -> str:
        return f"{self.title}-{self.digest}"

    def _has_machine_code(self) -> bool:
        return self.is_compiled or cache.holds_any(self._name)

    def _interpret(self, arguments: tuple[Any, ...]) -> Any:
        series = 0
        if self.takes_gangs:
            series = len(arguments[self.function.__code__.co_varnames.index("order")])
        shared = sum(array.nbytes for array in _arrays_in(arguments) if len(array) < series)
        with in_gangs(series, shared), np.errstate(all="ignore"):
            return self.interpreted(*arguments)

    def _name_if_small(self, arguments: tuple[Any, ...]) -> str | None:
        """The name that the cache lacks, if this call may not repay compiling."""
        is_large = _heavy.get() or sum(a.nbytes for a in _arrays_in(arguments)) > _MOST_BYTES
        if self.is_compiled or (is_large and not self.takes_gangs):
            return None
        name = self._file_name(tuple(map(numba.typeof, arguments)))
        lost = max(self.seconds_spent, cache.seconds_lost(name) / _TIMES_OVER_ALL)
        return None if cache.holds(name) or lost >= self.seconds_to_compile else name

    def _attempt(self, name: str, arguments: tuple[Any, ...]) -> tuple[bool, Any]:
        """A call that does not finish leaves its arguments as they were."""
        before = [(array, array.copy()) for array in _arrays_in(arguments)]
        self.credit += self.seconds_to_compile * _share.get()
        started = time_limit.now()
        try:
            with time_limit.allowing(
                min(self.credit, self.seconds_to_compile - self.seconds_spent)
            ):
                return True, self._interpret(arguments)
        except Exception:  # Python also raises where machine code goes on, as for 1.0 / 0.0
            _log.debug("Stopped interpreting %s", self.title, exc_info=True)
            for array, copy in before:
                if array.tobytes() != copy.tobytes():
                    array[...] = copy
            return False, None
        finally:
            spent = time_limit.now() - started
            self.seconds_spent += max(spent, _LEAST_SECONDS)
            self.credit -= spent
            cache.seconds_lost(name, spent)

    def _file_name(self, kinds: tuple[Any, ...]) -> str:
        return f"{self._name}-{digest_of(*map(described_type, kinds))[:8]}"

    @contextlib.contextmanager
    def _noted(self) -> Iterator[None]:
        """The compiler makes so many objects that looking for garbage would slow it by a tenth."""
        was_collecting = gc.isenabled()
        gc.disable()
        being_compiled.append(self)
        try:
            yield
        finally:
            if was_collecting:
                gc.enable()
            being_compiled.remove(self)

    @functools.cached_property
    def dispatcher(self) -> Any:
        """Numba calls its `compile` for each new signature."""
        dispatcher = self.jitted()
        compile_anew = dispatcher.compile

        def load_or_compile(kinds: tuple[Any, ...]) -> Any:
            with self._compiling, self._noted():
                if kinds not in dispatcher.signatures:
                    cache.provide(
                        self._file_name(kinds), self.home, dispatcher, kinds, compile_anew
                    )
                return compile_anew(kinds)  # by now this only looks the code up

        dispatcher.compile = load_or_compile
        return dispatcher


def _jit_is_disabled() -> bool:
    disabled = bool(getattr(numba.config, "DISABLE_JIT", False))
    if disabled:
        cache.say_once(
            "NUMBA_DISABLE_JIT is set, so kernels are interpreted: the answers are the same, "
            "but hundreds of times slower. Unset it for anything large."
        )
    return disabled
