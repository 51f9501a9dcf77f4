"""The processor that code is made for. Numba's settings can name another than this machine's."""

import functools
import platform

import llvmlite.binding as llvm
import numba


@functools.cache
def processor_name() -> str:
    given = getattr(numba.config, "CPU_NAME", None)
    return str(llvm.get_host_cpu_name() if given is None else given)


@functools.cache
def processor_features() -> str:
    """Such as "+avx2,-avx512f"."""
    given = getattr(numba.config, "CPU_FEATURES", None)
    if given is not None:
        return str(given)
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot tell on every system
        return ""
    if not getattr(numba.config, "ENABLE_AVX", True):
        features.update({name: False for name in features if name.startswith(("avx", "fma"))})
    return str(features.flatten())


def can_fuse() -> bool:
    """Whether a * b + c with one rounding is an instruction."""
    on_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return not on_x86 or "+fma" in processor_features().split(",")


# The lanes of one register. Two per vector would leave too few of them for the recursions.
WIDTH = 8 if "+avx512f" in processor_features() else 4
