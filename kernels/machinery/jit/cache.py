"""Keeps compiled kernels on disk, a file each. Nothing that goes wrong here is fatal.

Numba's own cache would miss a change in a callee, and trusts whatever it finds in its files.
"""

import collections
import contextlib
import functools
import hashlib
import logging
import os
import pickle
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numba
import numpy as np

from queuesweep.kernels.machinery.heartbeat import HeartbeatLock
from queuesweep.kernels.machinery.jit.steps import digest_of
from queuesweep.kernels.machinery.jit.target import processor_features, processor_name

_SEAL_BYTES, _MARKS_PER_SECOND = 32, 100
# Numba's settings that change the code it makes.
_SETTINGS = ("OPT", "BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "SLP_VECTORIZE")
# If this many processes in turn leave no file, as on a full disk, waiting for more is of no use.
_MOST_FAILURES = 2
_unmarked: dict[str, float] = collections.defaultdict(float)  # marks that no file holds yet
_log = logging.getLogger("queuesweep")


class Folders(NamedTuple):
    searched: list[Path]
    writable: Path | None


@functools.cache
def say_once(message: str) -> None:
    _log.warning(message)


@functools.cache
def folders() -> Folders:
    """Places for compiled code, as far as the first writable one."""
    versions = numba.__version__, llvmlite.__version__, np.__version__, sys.version, sys.platform
    settings = [getattr(numba.config, name, None) for name in _SETTINGS]
    platform = digest_of(versions, settings, processor_name(), processor_features())
    chosen = getattr(numba.config, "CACHE_DIR", "")
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    searched = []
    for base in (chosen, user_cache, Path(__file__).parents[2] / "__pycache__"):
        if base and Path(base).is_absolute():
            searched.append(folder := Path(base, "queuesweep", platform))
            with contextlib.suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return Folders(searched, folder)
    return Folders(searched, None)


def _files(name: str) -> list[Path]:
    places = (folder / f"{name}.nbc" for folder in reversed(folders().searched))
    return list(filter(os.path.isfile, places))


def holds(name: str) -> bool:
    return bool(_files(name))


def holds_any(prefix: str) -> bool:
    """Whether it has a kernel, for arguments of whatever types."""
    with contextlib.suppress(OSError):
        return any(any(folder.glob(f"{prefix}-*.nbc")) for folder in folders().searched)
    return False


def seconds_lost(name: str, more: float = 0.0) -> float:
    """For want of a compiled kernel, by all processes that share the cache.

    A file's length counts it, so adding needs no lock.
    """
    marks, _unmarked[name] = divmod(_unmarked[name] + more * _MARKS_PER_SECOND, 1)
    if folder := folders().writable:
        with contextlib.suppress(OSError), (folder / f"{name}.spent").open("ab", 0) as tally:
            tally.write(b"." * int(marks))
            return tally.tell() / _MARKS_PER_SECOND
    _unmarked[name] += marks
    return _unmarked[name] / _MARKS_PER_SECOND


def provide(
    name: str, title: str, dispatcher: Any, kinds: Any, compile_anew: Callable[[Any], Any]
) -> None:
    """Gives a dispatcher its code for a signature. Of many processes, one compiles it."""
    searched, folder = folders()
    if _load(name, dispatcher):
        return
    if folder is None:
        say_once("There is no writable cache, so each process compiles. Set NUMBA_CACHE_DIR.")
        _log.warning("Compiling the %s kernel", title)
        compile_anew(kinds)
        return
    if len(searched) > 1:
        say_once(f"{searched[0]} is not writable, so compiled kernels go to {folder}.")
    path = folder / f"{name}.nbc"
    waiting = functools.partial(say_once, "Waiting for another process to compile a kernel")
    with turn_to_make(path, waiting):
        if not _load(name, dispatcher):
            _log.warning("Compiling the %s kernel (once for this machine)", title)
            compile_anew(kinds)
            _save(path, dispatcher, kinds)


@contextlib.contextmanager
def turn_to_make(path: Path, on_waiting: Callable[[], None]) -> Iterator[None]:
    """Waits until another process has made the file, or it is this one's turn to make it.

    The lock only saves work, since two processes that make the file do each other no harm. So
    whatever goes wrong with the lock, the caller goes ahead without it.
    """
    lock = HeartbeatLock(path.with_name(f"{path.name}.owner"), trust_clocks=False)
    holders: set[str] = set()
    acquired, pause = False, 0.05
    with contextlib.suppress(OSError):
        while not path.exists() and not (acquired := lock.try_acquire()):
            if lock.seen and lock.seen.text:
                holders.add(lock.seen.text)
            if len(holders) > _MOST_FAILURES:
                break
            on_waiting()
            time.sleep(pause := min(1.5 * pause, 1.0))
    with lock.held() if acquired else contextlib.nullcontext():
        yield


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + content).digest()


def _load(name: str, dispatcher: Any) -> bool:
    for path in _files(name):
        try:
            stored = path.read_bytes()
            seal, content = stored[:_SEAL_BYTES], stored[_SEAL_BYTES:]
            if seal != _seal(path, content):
                raise ValueError("a file is damaged")
            _install(dispatcher, content)
        except Exception as error:
            say_once(f"The cache in {path.parent} cannot be read ({_cause(error)}): compiling.")
            with contextlib.suppress(OSError):
                path.unlink()
        else:
            return True
    return False


def _save(path: Path, dispatcher: Any, kinds: Any) -> None:
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        content = _extract(dispatcher, kinds)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(_seal(path, content) + content)
        partial.replace(path)
        path.with_suffix(".spent").unlink(missing_ok=True)
    except Exception as error:
        say_once(
            f"Compiled kernels cannot be kept in {path.parent} ({_cause(error)}), "
            "so each process compiles. NUMBA_CACHE_DIR names another place."
        )
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


# These two use Numba's private names. If a release moves them, kernels run uncached.
def _extract(dispatcher: Any, kinds: Any) -> bytes:
    compiled = dispatcher.overloads[kinds]
    if compiled.library.has_dynamic_globals:
        raise ValueError("the code holds addresses of this process")
    return bytes(numba.core.serialize.dumps(compiled._reduce()))


def _install(dispatcher: Any, content: bytes) -> None:
    with numba.core.compiler_lock.global_compiler_lock:
        # All that loading needs of `targetctx.refresh()`, which imports much of Numba and SciPy.
        numba.core.runtime.rtsys.initialize(dispatcher.targetctx)
        parts = pickle.loads(content)
        dispatcher.add_overload(
            numba.core.compiler.CompileResult._rebuild(dispatcher.targetctx, *parts)
        )
