"""Values that an earlier version got wrong. A resumed or reused run computes them again."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from queuesweep.kernels.machinery.arrays import OK, UNSTABLE


class Correction(NamedTuple):
    summary: str
    concerns: Callable[[Mapping[str, Any]], bool]  # whether it applies, from a study's record
    # The points that may be wrong, from their stored measures.
    suspects: Callable[[Mapping[str, NDArray[Any]]], NDArray[np.bool_]]
    covers_chains: bool = False  # a chain may have any name, even that of a built-in model


def _of(measure: str, models: tuple[str, ...], where: str, test: Callable[..., Any]) -> Correction:
    """`test` takes the stored values of the measure, and their statuses."""
    return Correction(
        f"{measure} of {' and '.join(models)} {where}",
        lambda study: (
            study["model"] in models and measure in study["measures"] and "simulate" not in study
        ),
        lambda stored: test(stored[measure], stored["status"]),
    )


def _barely_unstable(values: NDArray[Any], status: NDArray[Any]) -> Any:
    return (status == UNSTABLE) & (values > 0) & (values < 1e-4)


def _numbers_in(stated: Any) -> list[float]:
    """Those in some part of a record."""
    if isinstance(stated, Mapping):
        stated = list(stated.values())
    if isinstance(stated, list):
        return [number for item in stated for number in _numbers_in(item)]
    return [stated] if isinstance(stated, int | float) else []


def _has_extreme_number(stated: Any) -> bool:
    return any(0 < number < 1e-80 or 1e80 < number < np.inf for number in _numbers_in(stated))


def _may_be_near_saturation(stored: Mapping[str, NDArray[Any]]) -> NDArray[np.bool_]:
    """Only the mean number can rule that out. It is infinite just past saturation."""
    if "mean_number" not in stored:
        return np.ones(stored["status"].shape, bool)
    return np.asarray(stored["mean_number"] > 1e4)


def _has_schedule(stated: Any) -> bool:
    if isinstance(stated, Mapping):
        return "schedule" in stated or _has_schedule(list(stated.values()))
    return isinstance(stated, list) and any(map(_has_schedule, stated))


def _has_variance_about_a_state(study: Mapping[str, Any]) -> bool:
    is_general = study["model"] in ("link", "pool", "replay") or "chain" in study
    return (
        "var_number" in study["measures"]
        and "simulate" not in study
        and (is_general or _has_schedule([study["parameters"], study.get("axes")]))
    )


def _small_beside_mean(stored: Mapping[str, NDArray[Any]]) -> NDArray[np.bool_]:
    most = 1e-5 * stored["mean_number"].astype(float) ** 2 if "mean_number" in stored else 1e-2
    return stored["var_number"] < most


def _seeks_past_a_turn(study: Mapping[str, Any]) -> bool:
    """Whether it is a `find`, but not of a roster, with a target that may not be monotone."""
    find, given = study.get("find"), study["parameters"]
    if not find or _has_schedule(given.get(find["parameter"])):
        return False
    monotone = {"blocking", "log10_blocking", "throughput", "lost", "overflow"}
    if find["parameter"] != "N":
        monotone |= {"service_level", "wait_quantile", "mean_wait", "p_wait", "abandonment"}
        monotone |= {"delay_quantile", "deadline_miss", "max_wait"}
    targets = {*(find.get("at_most") or ()), *(find.get("at_least") or ())}
    return bool(targets - monotone) or "chain" in study or any("_profile" in n for n in given)


_UPWARD = ("batch", "concentrator")
# Only ever append: stored work records how many of these its version had.
CORRECTIONS = [
    _of("log10_blocking", ("batch",), "below -280", lambda values, _: ~(values >= -280)),
    _of("p_full", ("batch",), "just past saturation", _barely_unstable),
    _of("overflow", ("concentrator",), "just past saturation", _barely_unstable),
    _of("var_number", _UPWARD, "near saturation", lambda values, ok: (values > 1e5) & (ok == OK)),
    Correction(
        "mmc at rates beyond 1e80 or below 1e-80",
        lambda study: (
            study["model"] == "mmc"
            and "simulate" not in study
            and _has_extreme_number([study["parameters"], study.get("axes")])
        ),
        lambda stored: np.ones(stored["status"].shape, bool),
    ),
    Correction(
        "delay_quantile at a quantile of 0",
        lambda study: (
            "delay_quantile" in study["measures"]
            and study["model"] not in ("replay", "servers")
            and min(_numbers_in(study["parameters"].get("quantile")), default=1) < 1e-11
        ),
        lambda stored: stored["delay_quantile"] > 0,
    ),
    Correction(
        "mmc with a profile, near saturation",
        lambda study: (
            study["model"] == "mmc"
            and "simulate" not in study
            and any(study["parameters"].get(name) for name in ("lam_profile", "mu_profile"))
        ),
        _may_be_near_saturation,
    ),
    Correction(
        "wait_quantile of mmc at a small quantile",
        lambda study: (
            study["model"] == "mmc"
            and "wait_quantile" in study["measures"]
            and min(_numbers_in(study["parameters"].get("quantile")), default=0) < 1e-3
        ),
        lambda stored: stored["wait_quantile"] > 0,
    ),
    Correction(
        "var_number where nearly all the mass is at one state",
        _has_variance_about_a_state,
        _small_beside_mean,
        covers_chains=True,
    ),
    Correction(
        "find for a measure that is not monotone",
        _seeks_past_a_turn,
        lambda stored: np.ones(stored["status"].shape, bool),
        covers_chains=True,
    ),
]


def corrections_since(known: int, record: Mapping[str, Any]) -> list[Correction]:
    """The corrections after the first `known` that apply to a study."""
    later = (c for c in CORRECTIONS[known:] if c.covers_chains or "chain" not in record)
    return [correction for correction in later if correction.concerns(record)]
