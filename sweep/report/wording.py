"""Words for variables and their values. They come from attributes, so any result has them."""

import re
from typing import Any

import numpy as np
import xarray as xr

from queuesweep.engine.attributes import as_declared
from queuesweep.report.selection import label

# Names that read better in a sentence than their meanings do.
_TERMS = {
    **{name: name for name in ("load", "blocking", "throughput", "utilization")},
    **{name: name for name in ("overflow", "abandonment")},
    "overflow_infinite": "estimated overflow",
    "service_level": "service level",
    "deadline_miss": "deadline misses",
    "lost": "loss",
    "offered": "arrivals",
    "mean_wait": "mean wait",
    "mean_delay": "mean delay",
}
# Meanings that suit a table, but not a sentence such as "smallest servers".
_REWORDED = {
    "value of capacity": "capacity per slot",
    "value of arrivals": "arrivals per slot",
    "servers": "number of servers",
    "chances to": "number of chances to",
    "most departures": "limit on departures",
}
_SYMBOL = re.compile(r"[A-Za-z](_[a-z])?|lam|mu|alpha|beta|theta")
_FRACTION = re.compile(r"\b(probability|fraction|share)\b")
_TARGET = re.compile(r"(\w+)_at_(most|least)")
_LAW_ARGUMENT = re.compile(r"(\w+) of the (\w+) (?:law|process) of (\S+)")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float) -> str:
    """A number as a figure shows it, such as 12,000, 0.25 or 3 × 10⁻⁹."""
    if np.isinf(value):
        return "∞" if value > 0 else "−∞"
    if value % 1 == 0 and abs(value) < 1e16:
        return f"{int(value):,}" if abs(value) >= 10_000 else str(int(value))
    if not (abs(value) < 1e-3 or abs(value) >= 999_999.5):
        return f"{value:.6g}"
    digits, _, exponent = f"{value:.5e}".partition("e")
    digits = digits.rstrip("0").rstrip(".")
    power = f"10{str(int(exponent)).translate(_SUPERSCRIPTS)}"
    return power if digits == "1" else f"{digits} × {power}"


def capitalized(text: str) -> str:
    """Capitalizes text, unless it starts with a symbol or is very short, since k is not K."""
    keep = len(text) < 4 or _SYMBOL.fullmatch(re.split("[ ,]", text)[0])
    return text if keep else text[:1].upper() + text[1:]


def _spaced(name: str) -> str:
    return name if _SYMBOL.fullmatch(name) else name.replace("_", " ")


def _law_argument(values: xr.DataArray) -> tuple[str, str, str] | None:
    """For a coordinate that is an argument of a law: its name, the family, and the parameter."""
    found = _LAW_ARGUMENT.fullmatch(as_declared(values.attrs)[0])
    if not found:
        return None
    argument, family, owner = found.groups()
    return argument, family, _spaced(re.sub("^arrivals_", "arrivals at ", owner))


def units_of(values: xr.DataArray) -> str:
    units = re.sub("^1/", "per ", as_declared(values.attrs)[1]).replace("/", " per ")
    return units.replace("^2", "²")


def meaning_of(values: xr.DataArray) -> str:
    """A variable's long name, reworded to suit running text."""
    name, meaning = str(values.name), as_declared(values.attrs)[0].removesuffix(" (simulated)")
    if found := _law_argument(values):
        argument, family, owner = found
        law = "law of " * bool(_SYMBOL.fullmatch(owner))
        of_what = owner if argument == "value" else f"the {family} {law}{owner}"
        meaning = f"{argument} of {of_what}"
    if meaning in ("", name):
        return _spaced(name)
    for terse, full in _REWORDED.items():
        meaning = re.sub(f"^(smallest |largest |){terse}\\b", f"\\1{full}", meaning)
    return re.sub(r"\b\w+_\w+\b", lambda word: _spaced(word[0]), meaning)


def term_of(values: xr.DataArray) -> str:
    """The short phrase by which a sentence refers to a variable."""
    return _TERMS.get(str(values.name)) or meaning_of(values).partition(", ")[0]


def is_fraction(values: xr.DataArray) -> bool:
    """Whether a variable is a probability or a fraction, and so can be shown as a percentage."""
    meaning = meaning_of(values)
    return bool(_FRACTION.search(meaning)) and not units_of(values) and "logarithm" not in meaning


def target_of(name: str, result: xr.Dataset) -> tuple[xr.DataArray, str] | None:
    """The measure that a coordinate of `find` bounds, and the bound: most or least."""
    found = _TARGET.fullmatch(name)
    if not found or result.attrs.get("method") != "find":
        return None
    measure = result[found[1]] if found[1] in result else xr.DataArray(name=found[1])
    return measure, found[2]


def heading(name: str, result: xr.Dataset) -> str:
    """What an axis or a legend calls a coordinate."""
    target = target_of(name, result)
    return f"target for {term_of(target[0])}" if target else meaning_of(result[name])


def _with_symbol(name: str, result: xr.Dataset) -> str:
    """A heading with its symbol, as in "arrival rate, lam" or "capacity N, service included"."""
    head, comma, rest = heading(name, result).partition(", ")
    if not _SYMBOL.fullmatch(name) or name in head.split():
        return head + comma + rest
    return f"{head} {name}, {rest}" if rest else f"{head}, {name}"


def axis_label(name: str, result: xr.Dataset) -> str:
    text, units = _with_symbol(name, result), units_of(result[name])
    if units and not text.endswith(units):
        text += f" ({units})"
    return capitalized(text)


def value_text(value: Any) -> str:
    is_number = np.asarray(value).dtype.kind in "iuf"
    return number(float(value)) if is_number else label(value)


def _with_units(value: Any, values: xr.DataArray) -> str:
    units = units_of(values)
    if value == 1:
        units = re.sub(r"^([a-z ]+?)s\b", r"\1", units)
    return f"{value_text(value)} {units}".rstrip()


def setting(name: str, value: Any, result: xr.Dataset) -> str:
    """One value of a coordinate, as in "K = 4", "deadline = 19 slots" or "blocking ≤ 1%"."""
    values = result[name]
    if target := target_of(name, result):
        measure, bound = target
        as_percent = is_fraction(measure) and 0.001 <= value <= 1
        amount = f"{100 * value:.10g}%" if as_percent else _with_units(value, values)
        return f"{term_of(measure)} {'≤' if bound == 'most' else '≥'} {amount}"
    if _SYMBOL.fullmatch(name):
        return f"{name} = {value_text(value)}"
    subject = term_of(values) if "_" in name else name
    if (found := _law_argument(values)) and found[0] != "value":
        argument, _, owner = found
        subject = f"mean {owner}" if argument == "mean" else f"{argument} of {owner}"
    return f"{subject} = {_with_units(value, values)}"


def legend_entry(name: str, value: Any, result: xr.Dataset, *, under_heading: bool) -> str:
    """A setting in a legend or over a panel, without the words that are not needed there."""
    if result[name].dtype.kind not in "biuf":
        return label(value)
    if under_heading and "_" in name and not target_of(name, result):
        return _with_units(value, result[name])
    return setting(name, value, result)


def joined(items: list[str]) -> str:
    """Items as a phrase, such as "a, b and c"."""
    return " and ".join(filter(None, (", ".join(items[:-1]), *items[-1:])))
