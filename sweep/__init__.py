"""Exact design-space studies of queues."""

import contextlib
import importlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# A relative cache must stay where it is after a change of folder, and in the workers that we start.
if _cache := os.environ.get("NUMBA_CACHE_DIR"):
    with contextlib.suppress(OSError, RuntimeError):
        os.environ["NUMBA_CACHE_DIR"] = str(Path(_cache).expanduser().absolute())

if TYPE_CHECKING:
    from queuesweep.api import find, read_cases, simulate, solve, sweep
    from queuesweep.errors import InputError, RunError
    from queuesweep.fitting.fit import fit
    from queuesweep.models.chains.definition import chain
    from queuesweep.parameters.families import Bernoulli, Binomial, Constant, Geometric, Poisson
    from queuesweep.parameters.law import read_laws
    from queuesweep.parameters.log import Log
    from queuesweep.parameters.log_sources import draw_log, read_log
    from queuesweep.parameters.modulated import Modulated, OnOff
    from queuesweep.parameters.schedule import Schedule
    from queuesweep.parameters.trace import Trace, read_trace
    from queuesweep.report.figures import plot
    from queuesweep.storage.reading import open_result
    from queuesweep.study import Study
    from queuesweep.tree_lemmas import equivalent_queue

__all__ = [
    "Bernoulli",
    "Binomial",
    "Constant",
    "Geometric",
    "InputError",
    "Log",
    "Modulated",
    "OnOff",
    "Poisson",
    "RunError",
    "Schedule",
    "Study",
    "Trace",
    "chain",
    "draw_log",
    "equivalent_queue",
    "find",
    "fit",
    "open_result",
    "plot",
    "read_cases",
    "read_laws",
    "read_log",
    "read_trace",
    "simulate",
    "solve",
    "sweep",
]

# Names load on first use, so that the command line starts without NumPy, Numba or Dask.
_HOMES = {
    "api": ("find", "read_cases", "simulate", "solve", "sweep"),
    "errors": ("InputError", "RunError"),
    "fitting.fit": ("fit",),
    "models.chains.definition": ("chain",),
    "parameters.families": ("Bernoulli", "Binomial", "Constant", "Geometric", "Poisson"),
    "parameters.law": ("read_laws",),
    "parameters.log": ("Log",),
    "parameters.log_sources": ("draw_log", "read_log"),
    "parameters.modulated": ("Modulated", "OnOff"),
    "parameters.schedule": ("Schedule",),
    "parameters.trace": ("Trace", "read_trace"),
    "report.figures": ("plot",),
    "storage.reading": ("open_result",),
    "study": ("Study",),
    "tree_lemmas": ("equivalent_queue",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"queuesweep.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'queuesweep' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
