"""Keeps two runs off one file. The system frees a lock when its holder dies, so none goes stale."""

import contextlib
import logging
import os
import socket
from collections.abc import Iterator
from pathlib import Path

import filelock

from queuesweep.errors import RunError


def _owner(lock: Path) -> str:
    try:
        return lock.with_suffix(".owner").read_text(errors="replace")[:200]
    except OSError:
        return ""


def is_held(lock: Path) -> bool:
    if not lock.exists():
        return False
    try:
        with filelock.FileLock(lock, timeout=0):
            return False
    except filelock.Timeout:
        return True
    except OSError:  # someone else's folder, which we may only read
        return False


@contextlib.contextmanager
def holding(lock: Path, what: str) -> Iterator[None]:
    claim, note = filelock.FileLock(lock), lock.with_suffix(".owner")
    try:
        claim.acquire(timeout=0.5)  # long enough for another process to finish `is_held`
    except filelock.Timeout:
        raise RunError(
            f"another run ({_owner(lock) or 'starting'}) is already writing {what}. "
            "Wait for it, or stop it first."
        ) from None
    try:
        if previous := _owner(lock):
            logging.getLogger("queuesweep").info(
                "Taking over the lock of a run that died (%s).", previous
            )
        note.write_text(f"process {os.getpid()} on {socket.gethostname()}")
        yield
    finally:
        note.unlink(missing_ok=True)
        claim.release()
