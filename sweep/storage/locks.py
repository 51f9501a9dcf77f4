"""Keeps two runs from writing the same result, or the same shard of one.

A run takes the operating system's lock (`flock`) on `NAME.lock`, which is freed the moment that its
holder dies. Some file systems have no such locks, and others do not share them between nodes, so a
run also takes a `HeartbeatLock` on `NAME.owner`.
"""

import contextlib
import logging
import os
import random
import time
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

from queuesweep.errors import RunError
from queuesweep.kernels.machinery import heartbeat
from queuesweep.kernels.machinery.heartbeat import Heartbeat, HeartbeatLock, HolderState
from queuesweep.storage.files import time_beside
from queuesweep.storage.filesystems import has_one_clock, is_locked, try_lock
from queuesweep.storage.ownership import open_own

# `is_held` takes the system's lock for a moment, so a run retries for this long before it gives up.
_RETRY_SECONDS = 0.5
# How far the clocks of two nodes may differ, where we cannot avoid comparing them.
_SKEW_SECONDS = 300
_log = logging.getLogger("queuesweep")


class _Owner(HeartbeatLock):
    """The heartbeat that goes with a lock. Its age tells, with no wait, of a death long ago."""

    def __init__(self, lock: Path) -> None:
        super().__init__(lock.with_suffix(".owner"))

    @cached_property
    def _clock_offset(self) -> float:
        """Added to `time.monotonic`, it gives the earliest date that a beat could get now."""
        try:
            now, is_common = time_beside(self.path), has_one_clock(self.path.parent)
        except OSError:  # the folder is full, or not ours to write in
            now, is_common = time.time(), False
        return now - time.monotonic() - (0 if is_common else _SKEW_SECONDS)

    def _has_timed_out(self, beat: Heartbeat) -> bool:
        age = self._clock_offset + time.monotonic() - beat.modified
        return age > heartbeat.TIMEOUT_SECONDS or super()._has_timed_out(beat)

    def is_unsigned(self) -> bool:
        """Whether the file is empty: it is brand new, or its maker found the disk full."""
        try:
            return not self.path.stat().st_size
        except OSError:
            return False


def is_held(path: Path, *, make_sure: bool = False) -> bool:
    """Whether a running process has this lock.

    A holder that has just died on another node looks alive. With `make_sure`, this waits until it
    has seen either a heartbeat or the timeout.
    """
    owner, started = _Owner(path), time.monotonic()
    while not (locked := is_locked(path, shared=True)):
        state = owner.poll(no_local_holder=locked is False)
        if state is not HolderState.UNDECIDED:
            return state is HolderState.ALIVE
        if not make_sure:
            if not owner.is_unsigned():
                return True
            if time.monotonic() - started > _RETRY_SECONDS:
                return False
        time.sleep(0.1)
    return True


class RunLock:
    """The lock on `path`. In messages, `what` names the thing that it protects."""

    def __init__(self, path: Path, what: str) -> None:
        self._path, self._what, self._owner = path, what, _Owner(path)

    def check(self) -> None:
        """Stops a run that was suspended for so long that another has taken over its lock."""
        if not self._owner.is_still_held():
            raise RunError(f"this run lost its lock on {self._what}: another has taken over")

    @contextlib.contextmanager
    def held(self, *, wait: bool = False) -> Iterator["RunLock"]:
        """Takes the lock. If a live process has it, this is an error unless we are to `wait`."""
        with self._acquire(wait), self._owner.held():
            if self._owner.state is HolderState.DEAD:
                _log.info("Taking over the lock of a run that died (%s).", self._owner.holder)
            yield self

    def _acquire(self, wait: bool) -> BinaryIO:
        """Takes both locks, and returns the open file that holds the system's."""
        owner, started, has_explained = self._owner, time.monotonic(), False
        while True:
            flocked: bool | None = False  # None where the file system has no locks
            # A run that is just ending may remove the folder at any moment.
            self._path.parent.mkdir(exist_ok=True)
            with contextlib.suppress(FileNotFoundError), contextlib.ExitStack() as stack:
                file = stack.enter_context(open_own(self._path, os.O_CREAT, as_marker=True))
                flocked = try_lock(file.fileno())
                if flocked is not False and owner.try_acquire(no_local_holder=flocked is True):
                    stack.pop_all()
                    return file
            waited = time.monotonic() - started
            if not wait and waited > _RETRY_SECONDS:
                if flocked is False or owner.state is HolderState.ALIVE:
                    owner.poll()
                    raise RunError(
                        f"another run ({owner.holder}) is already writing {self._what}. "
                        "Wait for it, or stop it first."
                    )
                if not has_explained:
                    cause = "may not share locks between nodes" if flocked else "has no locks"
                    _log.info(
                        f"The file system {cause}: waiting up to {heartbeat.TIMEOUT_SECONDS:.0f} s "
                        f"to see whether {owner.holder} is still running."
                    )
                    has_explained = True
            # The pause is random so that processes that started together do not keep colliding.
            time.sleep(random.uniform(0.01, 0.02 + min(waited / 10, 1)))
