"""A lock between processes that needs nothing of a file system but exclusive creation of a file.

The holder creates a file that names its process and host, and a thread then touches that file every
few seconds: the heartbeat. Other processes take the holder for dead, and may take over its lock,
once the file has stopped changing, or at once if it names a process of their own host that no
longer exists. A holder that was only suspended can therefore lose its lock; see `is_still_held`.

Both the cache of compiled kernels and the folders of runs use this lock. Every version must be able
to read the file, since runs of different versions have to exclude each other. This module imports
only the standard library, so that a run can take a lock without loading Numba.
"""

import contextlib
import enum
import functools
import os
import re
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# The time between two beats, and the silence after which a holder is taken for dead.
BEAT_SECONDS, TIMEOUT_SECONDS = 3.0, 15.0
_WINDOWS_NO_SUCH_PROCESS = 87  # ERROR_INVALID_PARAMETER


class HolderState(enum.Enum):
    ABSENT = enum.auto()  # there is no file, so the lock is free
    ALIVE = enum.auto()  # the file has changed since we last looked
    UNDECIDED = enum.auto()  # we have seen no beat, but it is too early to give up on one
    DEAD = enum.auto()


class Heartbeat(NamedTuple):
    """What a lock's file held at one moment."""

    text: str  # "process PID on HOST", and on the next line a token that no other holder has
    modified: float


def _read(path: Path) -> Heartbeat | None:
    try:
        # The time is taken from the open file, since only opening makes NFS ask its server again.
        with path.open(errors="replace") as file:
            return Heartbeat(file.read(400), os.fstat(file.fileno()).st_mtime)
    except (FileNotFoundError, PermissionError):
        # We may be unable to read another user's file, and still see its beats.
        with contextlib.suppress(OSError):
            return Heartbeat("", path.lstat().st_mtime)
        return None


def _process_exists(pid: int) -> bool:
    """True unless the system says that it has no such process."""
    try:
        if sys.platform == "win32":
            import _winapi

            _winapi.CloseHandle(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, pid))
        else:
            os.kill(pid, 0)  # signal 0 is never delivered: it only asks whether the process exists
    except ProcessLookupError:
        return False
    except OSError as error:
        return getattr(error, "winerror", None) != _WINDOWS_NO_SUCH_PROCESS
    return True


def _has_exited(heartbeat: Heartbeat, no_local_holder: bool) -> bool:
    """Whether the holder was a process of this host, and has ended."""
    found = re.match(r"process (\d{1,9}) on (.*)", heartbeat.text)
    if not found or found[2] != socket.gethostname():
        return False
    return no_local_holder or not _process_exists(int(found[1]))


class HeartbeatLock:
    """One process's view of the lock whose file is `path`.

    No method waits. A caller polls with the same object, which remembers what it has seen, and so
    can time a silence without comparing its own clock with any other.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = f"process {os.getpid()} on {socket.gethostname()}\n{uuid.uuid4().hex}"
        self._beaten_at = 0.0
        # What the latest `poll` found, and since when the file has been like that.
        self.state = HolderState.ABSENT
        self.seen: Heartbeat | None = None
        self._seen_since = 0.0

    def poll(self, *, no_local_holder: bool = False) -> HolderState:
        """Reads the file, and judges its holder.

        `no_local_holder` says that the caller knows that no process of this host has the lock. That
        tells a dead holder even if another process has since been given its number.
        """
        before, self.seen = self.seen, _read(self.path)
        if self.seen != before:
            self._seen_since = time.monotonic()
        if self.seen is None:
            self.state = HolderState.ABSENT
        elif _has_exited(self.seen, no_local_holder) or self._has_timed_out(self.seen):
            self.state = HolderState.DEAD
        elif before is not None and self.seen != before:
            self.state = HolderState.ALIVE
        else:
            self.state = HolderState.UNDECIDED
        return self.state

    def _has_timed_out(self, heartbeat: Heartbeat) -> bool:
        return time.monotonic() - self._seen_since > TIMEOUT_SECONDS

    @property
    def holder(self) -> str:
        """Who had the lock at the latest `poll`, in words for a message."""
        # A holder that has only just created the file has not yet written its name.
        return (self.seen and self.seen.text.partition("\n")[0]) or "starting"

    def try_acquire(self, *, no_local_holder: bool = False) -> bool:
        """Takes the lock if it is free or its holder is dead. Go on with `held` if that works."""
        state = self.poll(no_local_holder=no_local_holder)
        if state is HolderState.DEAD:
            self._remove_dead_holder()
        return state in (HolderState.ABSENT, HolderState.DEAD) and self._create()

    @functools.cached_property
    def _takeover_lock(self) -> "HeartbeatLock":
        return HeartbeatLock(self.path.with_name(f"{self.path.name}_takeover"))

    def _remove_dead_holder(self) -> None:
        """Removes the file that `poll` saw, if it is still there.

        Many waiting processes notice a death at the same moment. They take turns here, under a
        second lock, or a slow one might remove the file that a quicker one has just created.
        """
        if self._takeover_lock.try_acquire():
            try:
                if _read(self.path) == self.seen:
                    self.path.unlink(missing_ok=True)
            finally:
                self._takeover_lock._release()

    def _create(self) -> bool:
        try:
            file = self.path.open("x")
        except FileExistsError:
            return False
        try:
            with file:
                file.write(self._text)
        except OSError:  # the disk is full, and an empty file would keep others waiting
            self.path.unlink(missing_ok=True)
            raise
        self._beaten_at = time.monotonic()
        return True

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keeps up the heartbeat of a lock that has been acquired, and releases it at the end."""
        released = threading.Event()

        def keep_beating() -> None:
            while not released.wait(BEAT_SECONDS):
                with contextlib.suppress(OSError):
                    self._beat()

        try:
            threading.Thread(target=keep_beating, daemon=True).start()
            yield
        finally:
            released.set()
            self._release()

    def is_still_held(self) -> bool:
        """False if another process has taken over. It reads the file only after a missed beat."""
        return time.monotonic() - self._beaten_at <= 2 * BEAT_SECONDS or self._beat()

    def _is_ours(self) -> bool:
        found = _read(self.path)
        return found is not None and found.text == self._text

    def _beat(self) -> bool:
        if ours := self._is_ours():
            os.utime(self.path)
            self._beaten_at = time.monotonic()
        return ours

    def _release(self) -> None:
        with contextlib.suppress(OSError):
            if self._is_ours():
                self.path.unlink()
