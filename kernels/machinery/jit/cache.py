"""Keeps compiled kernels on disk, a file each. Nothing that goes wrong here is fatal.

Numba's own cache would miss a change in a callee, and trusts whatever it finds in its files. Here a
seal shows damage, and `ownership` keeps out what other users wrote.
"""

import collections
import contextlib
import functools
import hashlib
import logging
import os
import pickle
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numba
import numpy as np

from queuesweep.kernels.machinery.heartbeat import HeartbeatLock
from queuesweep.kernels.machinery.jit import ownership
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
    passed_over: str = ""  # the first place, and why it is not the writable one


@functools.cache
def say_once(message: str) -> None:
    _log.warning(message)


def _places() -> list[Path]:
    """Where the cache may be, from the most preferred on."""
    chosen = getattr(numba.config, "CACHE_DIR", "")
    if not Path(chosen).is_absolute():
        # Importing queuesweep made the variable absolute, but Numba may have read it before that.
        chosen = os.environ.get("NUMBA_CACHE_DIR", chosen)
    with contextlib.suppress(OSError):
        chosen = chosen and Path(chosen).absolute()
    user_cache = os.environ.get("XDG_CACHE_HOME", "")
    if not Path(user_cache).is_absolute():  # its specification says to ignore a relative one
        user_cache = os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    bases = [base for base in (chosen, user_cache) if Path(base).is_absolute()]
    # The second name serves where the first is another user's, or is open to others.
    names = "queuesweep", f"queuesweep-{ownership.user_number()}"
    in_package = Path(__file__).parents[2] / "__pycache__" / "queuesweep"
    return [*(Path(base, name) for name in names for base in bases), in_package]


def _make(folder: Path) -> None:
    ownership.make_private_folder(folder.parent)
    ownership.make_private_folder(folder)


@contextlib.contextmanager
def _partial_file(folder: Path) -> Iterator[Path]:
    path = folder / f"{uuid.uuid4().hex}.partial"
    try:
        yield path
    finally:
        with contextlib.suppress(OSError):
            path.unlink()


@functools.cache
def folders() -> Folders:
    """Places for compiled code that no other user can write, as far as the first that we can."""
    versions = numba.__version__, llvmlite.__version__, np.__version__, sys.version, sys.platform
    settings = [getattr(numba.config, name, None) for name in _SETTINGS]
    platform = digest_of(versions, settings, processor_name(), processor_features())
    searched, passed_over = [], ""
    for folder in (place / platform for place in _places()):
        try:
            _make(folder)
            searched.append(folder)
            with _partial_file(folder) as probe:
                ownership.open_private(probe, "xb").close()
            return Folders(searched, folder, passed_over)
        except OSError as error:
            passed_over = passed_over or f"{folder} cannot be used ({_cause(error)})"
    return Folders(searched, None, passed_over)


def _paths(name: str) -> list[Path]:
    return [folder / f"{name}.nbc" for folder in reversed(folders().searched)]


def holds(name: str) -> bool:
    return any(map(ownership.has_private_file, _paths(name)))


def holds_any(prefix: str) -> bool:
    """Whether it has a kernel, for arguments of whatever types."""
    with contextlib.suppress(OSError):
        paths = (path for folder in folders().searched for path in folder.glob(f"{prefix}-*.nbc"))
        return any(map(ownership.has_private_file, paths))
    return False


def seconds_lost(name: str, more: float = 0.0) -> float:
    """For want of a compiled kernel, by all processes that share the cache.

    A file's length counts it, so adding needs no lock.
    """
    marks, _unmarked[name] = divmod(_unmarked[name] + more * _MARKS_PER_SECOND, 1)
    if folder := folders().writable:
        path = folder / f"{name}.spent"
        with contextlib.suppress(OSError), ownership.open_private(path, "ab") as tally:
            tally.write(b"." * int(marks))
            tally.flush()
            return tally.tell() / _MARKS_PER_SECOND
    _unmarked[name] += marks
    return _unmarked[name] / _MARKS_PER_SECOND


def provide(
    name: str, title: str, dispatcher: Any, kinds: Any, compile_anew: Callable[[Any], Any]
) -> None:
    """Gives a dispatcher its code for a signature. Of many processes, one compiles it."""
    _, folder, passed_over = folders()
    if _load(name, dispatcher):
        return
    if folder is None:
        say_once("There is no writable cache, so each process compiles. Set NUMBA_CACHE_DIR.")
        _log.warning("Compiling the %s kernel", title)
        compile_anew(kinds)
        return
    if passed_over:
        say_once(f"{passed_over}, so compiled kernels go to {folder}.")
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
    lock = HeartbeatLock(path.with_name(f"{path.name}.owner"))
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
    for path in filter(os.path.lexists, _paths(name)):
        try:
            with ownership.open_private(path, "rb") as file:
                stored = file.read()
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
    try:
        content = _extract(dispatcher, kinds)
        _make(path.parent)
        with _partial_file(path.parent) as partial:
            with ownership.open_private(partial, "xb") as file:
                file.write(_seal(path, content) + content)
            partial.replace(path)
        path.with_suffix(".spent").unlink(missing_ok=True)
    except Exception as error:
        say_once(
            f"Compiled kernels cannot be kept in {path.parent} ({_cause(error)}), "
            "so each process compiles. NUMBA_CACHE_DIR names another place."
        )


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
