"""Declares a chain from plain data, which is also what a result records of it."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from queuesweep import limits
from queuesweep.grid.fields import Field
from queuesweep.models import common
from queuesweep.models.declaration import REQUIRED, Dimension, Extent, Measure, Model, Parameter
from queuesweep.models.time import followed
from queuesweep.parameters.choice import FLAG
from queuesweep.parameters.kind import Kind
from queuesweep.parameters.number import Number

TYPES = {"float": float, "int": int, "bool": bool}
_KINDS: dict[str, Kind] = {
    "float": Number(infinite=True, text="a number"),
    "int": Number(high=2**53, whole=True, text="a whole number"),
    "bool": FLAG,
}
# By custom these are arrivals, of which `find` seeks the most.
_ARRIVALS = ("lam", "lambda", "λ", "p", "load", "rho", "arrival", "arrivals")
_STANDARD = (
    Measure("lost", "mean excess over N, per unit of time", ""),
    Measure("log10_lost", "base-10 logarithm of the mean excess over N", long_run_only=True),
    *(
        m
        for m in common.SINGLE_QUEUE
        if m.name in ("mean_number", "var_number", "p_empty", "p_full")
    ),
    replace(common.DISTRIBUTION, narrows=common.finite_capacity("distributions")),
)
OWN_NAMES = (
    *(measure.name for measure in _STANDARD),
    *("phase_distribution", "distribution_cut_off", "state", "status", "N"),
)


def _phase_extent(phases: int, fields: Mapping[str, Field]) -> Extent:
    return Extent(phases)


def _work(phases: int, peak: Mapping[str, float]) -> float:
    return 50 + peak["N"] * (5 * phases + phases**3)


def _default(kind: str, value: float) -> float:
    return bool(value) if kind == "bool" else int(value) if value.is_integer() else value


def _parameter(name: str, stated: Mapping[str, str]) -> Parameter:
    kind = stated["type"]
    return Parameter(
        name,
        name,
        _KINDS[kind],
        default=_default(kind, float(stated["default"])) if "default" in stated else REQUIRED,
        groups=kind != "float",
        sought="largest"
        if name.partition("_")[0].rstrip("0123456789") in _ARRIVALS
        else "smallest",
    )


def model_of(name: str, description: Mapping[str, Any], kernel: Callable[..., None]) -> Model:
    phases, own = int(description["phases"]), description["measures"]
    phase = Dimension("phase", "phase", functools.partial(_phase_extent, phases))
    return Model(
        name,
        description["summary"] or f"The chain {name}.",
        (
            *(_parameter(*item) for item in description["parameters"].items()),
            replace(common.CAPACITY, kind=Number(1, limits.CAPACITY, whole=True)),
        ),
        (
            *_STANDARD,
            Measure("phase_distribution", "probability of each phase", dims=(phase,)),
            *(Measure(key, summary or key, "") for key, summary in own.items()),
        ),
        kernel,
        functools.partial(_work, phases),
        defaults=("lost", "mean_number", *own),
        capacities_per_probe=64,
        definition=description,
        over_time=followed(kernel, slotted=False),
    )
