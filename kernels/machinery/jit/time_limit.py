"""Limits the processor time of interpreted code, which looks at the clock in its loops."""

import contextlib
import itertools
import math
import threading
import time
from collections.abc import Iterable, Iterator

_TURNS_BETWEEN_LOOKS, _SECONDS_BETWEEN_LOOKS = 64, 0.01
# A loop may fall this far behind its pace, since its turns are not all alike.
_SECONDS_BEHIND = 0.2


class OverdueError(Exception):
    """The time allowed is spent, or plainly will be."""


class _Clock(threading.local):
    # A thread's own time is slow to read, so the wall clock says when to look at it.
    next_look = math.inf
    limit = math.inf  # for the whole call
    due = math.inf  # for the turn at hand
    excused = 0.0


_clock = _Clock()


def now() -> float:
    return time.thread_time() - _clock.excused


def check() -> None:
    if time.perf_counter() > _clock.next_look:
        if now() > min(_clock.limit, _clock.due + _SECONDS_BEHIND):
            raise OverdueError
        _clock.next_look = time.perf_counter() + _SECONDS_BETWEEN_LOOKS


@contextlib.contextmanager
def allowing(seconds: float) -> Iterator[None]:
    _clock.next_look = time.perf_counter()
    _clock.limit = _clock.due = now() + seconds
    try:
        yield
    finally:
        _clock.next_look = _clock.limit = _clock.due = math.inf


@contextlib.contextmanager
def excused() -> Iterator[None]:
    """For work that is done once, and so says nothing of the time still to come."""
    started = time.thread_time()
    try:
        yield
    finally:
        _clock.excused += time.thread_time() - started


def _stretches(turns: range, length: int) -> Iterator[range]:
    for first in range(0, len(turns), length):
        check()
        yield turns[first : first + length]


def checked_range(*bounds: int) -> Iterable[int]:
    check()
    turns = range(*bounds)
    if len(turns) <= _TURNS_BETWEEN_LOOKS:
        return turns
    return itertools.chain.from_iterable(_stretches(turns, _TURNS_BETWEEN_LOOKS))


def _paced(turns: range) -> Iterator[range]:
    start, end, done = now(), _clock.due, 0
    try:
        for stretch in _stretches(turns, min(len(turns) // 16 + 1, _TURNS_BETWEEN_LOOKS)):
            done += len(stretch)
            _clock.due = start + (end - start) * done / len(turns)
            yield stretch
    finally:
        _clock.due = end


def paced_range(*bounds: int) -> Iterable[int]:
    """Gives each turn its share of the time left, so a loop that cannot finish stops early."""
    return itertools.chain.from_iterable(_paced(range(*bounds)))
