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
from pathlib import Path
from typing import BinaryIO

from queuesweep.errors import RunError
from queuesweep.kernels.machinery import heartbeat
from queuesweep.kernels.machinery.heartbeat import HeartbeatLock, HolderState
from queuesweep.storage.filesystems import is_locked, try_lock
from queuesweep.storage.ownership import open_own

# `is_held` takes the system's lock for a moment, so a run retries for this long before it gives up.
_RETRY_SECONDS = 0.5
_log = logging.getLogger("queuesweep")


def _heartbeat_of(path: Path) -> HeartbeatLock:
    # Trusting the clocks lets `status` tell at once that a run on another node died long ago.
    return HeartbeatLock(path.with_suffix(".owner"), trust_clocks=True)


def is_held(path: Path, *, make_sure: bool = False) -> bool:
    """Whether a running process has this lock.

    A holder that has just died on another node looks alive. With `make_sure`, this waits until it
    has seen either a heartbeat or the timeout.
    """
    owner = _heartbeat_of(path)
    while not (locked := is_locked(path, shared=True)):
        state = owner.poll(no_local_holder=locked is False)
        if state is not HolderState.UNDECIDED or not make_sure:
            return state in (HolderState.ALIVE, HolderState.UNDECIDED)
        time.sleep(0.1)
    return True


class RunLock:
    """The lock on `path`. In messages, `what` names the thing that it protects."""

    def __init__(self, path: Path, what: str) -> None:
        self._path, self._what, self._owner = path, what, _heartbeat_of(path)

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
