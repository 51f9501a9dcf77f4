"""Refuses a name that a model lacks, and says what its user may be after.

A name that is merely alike is never offered: `theta` is no timeout, and `wait_quantile` no delay.
"""

import re
from collections.abc import Collection, Iterable
from typing import Any

from queuesweep.errors import listed, unknown
from queuesweep.models import MODELS
from queuesweep.models.declaration import Model

_TIMEOUT = re.compile(r"time[-_ ]?out|^(ttl|patience|max_wait)$", re.IGNORECASE)


def _about_timeouts(model: Model) -> str | None:
    measures = [measure.name for measure in model.measures]
    if model.name == "servers":
        return "Give a timeout as patience."
    if model.name == "mmc":
        return (
            "For the share that starts service within a timeout, give it as deadline, with the "
            "measure service_level. If those who time out leave the queue, use the model servers, "
            "which takes it as patience."
        )
    if model.name in MODELS and "deadline_miss" in measures:
        return "For the share that is late, give deadline, with the measure deadline_miss."
    return None


def _owners(what: str, name: str) -> list[str]:
    """The built-in models that have a parameter, or a measure, of that name."""
    return [
        model.name
        for model in MODELS.values()
        if any(
            name == own.name for own in (model.measures if what == "measure" else model.parameters)
        )
    ]


def _advice(model: Model, what: str, name: str, allowed: Collection[str]) -> str | None:
    """What to say in place of a guess at the spelling, if anything."""
    if what == "parameter" and _TIMEOUT.search(name):
        return _about_timeouts(model)
    if name.casefold() in map(str.casefold, allowed) or not (owners := _owners(what, name)):
        return None
    # It is spelt rightly, so a name that is close to it would mean something else.
    return "" if model.name in owners else f"It is a {what} of {listed(owners)}."


def refuse_unknown_to(
    model: Model, what: str, names: Iterable[Any], allowed: Collection[str], where: str
) -> None:
    """`what` is "parameter" or "measure"."""
    for name in names:
        if not isinstance(name, str) or name not in allowed:
            advice = _advice(model, what, str(name), allowed)
            raise unknown(what, name, allowed, where=where, advice=advice)
