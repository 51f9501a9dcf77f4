"""How kernels are compiled and cached."""

import functools
import hashlib
import logging
import os
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
from numba.core import event

from queuesweep.kernels.fingerprint import source_hash

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting (`_nrt`) would only cost time in inner loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_SETTING_LOCK = threading.Lock()


def processor_features() -> str:
    """Those that Numba compiles for, such as "+avx2,-avx512f"."""
    given = numba.config.CPU_FEATURES
    return str(numba.core.codegen.get_host_cpu_features() if given is None else given)


def _processor() -> str:
    features = processor_features()
    target = (numba.__version__, numba.config.CPU_NAME or llvm.get_host_cpu_name(), features)
    return hashlib.sha256(repr(target).encode()).hexdigest()[:8]


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Says why a first call is slow. Loading from the disk cache raises no event."""

    def on_start(self, happening: Any) -> None:
        dispatcher = happening.data["dispatcher"]
        module = dispatcher.py_func.__module__ or ""
        options = getattr(dispatcher, "targetoptions", {})
        if module.startswith(f"{__package__}.") and "no_cpython_wrapper" not in options:
            kept = (
                "once for this machine"
                if cache_directory()
                else "no writable cache; set NUMBA_CACHE_DIR to keep it"
            )
            logging.getLogger("queuesweep").warning(
                "Compiling the %s kernel (%s)", module.removeprefix(f"{__package__}."), kept
            )

    def on_end(self, happening: Any) -> None: ...


event.register("numba:compile", _CompileNotice())


@functools.cache
def cache_directory() -> Path | None:
    """The first writable place for compiled code, or None.

    Numba would notice neither a change in a callee's file nor two unlike nodes racing for one
    file name, so each version of the sources and each processor gets a folder of its own.
    """
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    for base in (numba.config.CACHE_DIR, user_cache, Path(__file__).parent / "__pycache__"):
        if not base or not Path(base).is_absolute():
            continue
        folder = Path(base, "queuesweep", f"{source_hash()}-{_processor()}")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def kernel(function: Function) -> Function:
    """Compile an entry point on first use, and keep it on disk.

    Call it with one signature only: processes that compile different ones at once can swap them.
    """
    # Numba reads this setting when a kernel is defined, which threads can do at the same moment.
    with _SETTING_LOCK:
        folder = cache_directory()
        configured, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
        try:
            return cast(Function, numba.njit(cache=folder is not None, **_OPTIONS)(function))
        finally:
            numba.config.CACHE_DIR = configured


def variant(name: str) -> Callable[[Function], Function]:
    """`kernel` for a closure. `name` must tell it from every other closure of the same code."""

    def compile_variant(function: Function) -> Function:
        function.__qualname__ = f"{function.__name__}_{name}"
        compiled: Any = kernel(function)
        # Numba's own key pickles the closure, which differs between processes if it holds steps.
        compiled._cache._index_key = lambda signature, codegen: (signature, codegen.magic_tuple())
        return cast(Function, compiled)

    return compile_variant


def inline(function: Function) -> Function:
    """A step of a kernel that is merged into its callers."""
    options = {**_OPTIONS, "no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(**options)(function))


def routine(function: Function) -> Function:
    """A step of a kernel that is too large to be worth merging into its callers."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))
