"""What every result says about itself, within the CF conventions wherever it can be."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

import queuesweep
from queuesweep.engine.plan import Plan
from queuesweep.grid.coordinates import Attributes
from queuesweep.grid.sources import WHOLE, Source, Whole
from queuesweep.parameters.records import attachment_texts

FORMAT_VERSION = 1

_CF_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
# CF's checker takes a dimension of such a name for a place or a date.
_GEOGRAPHIC = {"time", "lat", "latitude", "lon", "longitude"}
_GEOGRAPHIC |= {"height", "depth", "altitude", "pressure"}


def variable_attrs(declared: Attributes) -> Attributes:
    """A variable's attributes, with a unit that CF accepts.

    Models count customers and slots, which to CF are pure numbers. So the readable unit moves to
    `units_label`, and to the end of `long_name`, which other programs put on an axis.
    """
    units = declared.get("units", "1")
    if units == "1":
        return declared
    long_name = f"{declared['long_name']} ({units})"
    return declared | {"long_name": long_name, "units": "1", "units_label": units}


def as_declared(attrs: Mapping[Any, Any]) -> tuple[str, str]:
    """The meaning and readable unit of a variable of any release. Either may be empty."""
    units = str(attrs.get("units_label", attrs.get("units", "1")))
    meaning = str(attrs.get("long_name", "")).removesuffix(f" ({units})")
    return meaning, "" if units == "1" else units


def _is_cf_coordinate(name: str, source: Source) -> bool:
    """Whether a coordinate is text, numbers or a schedule's dates. An axis must be in order."""
    # The sample of a listed axis is all of it. That of a generated one, which is in order, is its
    # two ends.
    values = (source.source if isinstance(source, Whole) else source).sample(WHOLE)
    if values.dtype.kind not in "biuf":
        return values.dtype.kind == "U" or (values.dtype.kind, name) == ("M", "time")
    if source.dims != (name,):
        return True
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _can_follow_cf(plan: Plan) -> bool:
    """Axes keep the order and the names that the user gave, so some results cannot."""
    names = [*plan.coords, *plan.variables]
    return (
        all(map(_CF_NAME.fullmatch, [*plan.sizes, *names]))
        and len({name.lower() for name in names}) == len(names)
        and _GEOGRAPHIC.isdisjoint(plan.sizes)
        and all(_is_cf_coordinate(name, given.source) for name, given in plan.coords.items())
    )


def global_attrs(plan: Plan) -> dict[str, Any]:
    attrs = {
        "title": plan.model.summary or plan.model.name,
        # There is no date, so that a study always gives the same file.
        "history": f"Computed by queuesweep {queuesweep.__version__}",
        "model": plan.model.name,
        "method": plan.model.method,
        "study": json.dumps(plan.record, ensure_ascii=False),
        "queuesweep_version": queuesweep.__version__,
        "format_version": np.int32(FORMAT_VERSION),
    }
    attrs |= attachment_texts(plan.attachments, shared=True)
    if "chain" in plan.record:
        attrs["model_source"] = plan.record["chain"]["source"]
    return ({"Conventions": "CF-1.11"} if _can_follow_cf(plan) else {}) | attrs
