"""Selections as they are typed on the command line (K=4, K=1,2 or p=0.1:0.5), or as a mapping."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from queuesweep.errors import InputError, listed, refuse_unknown, shown


def label(value: Any) -> str:
    """A coordinate's value as it is typed."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "auto"))
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float):
        return "∞" if value == np.inf else f"{value:.6g}"
    return str(value).lower() if isinstance(value, bool) else str(value)


def is_time(result: xr.Dataset, dim: Hashable) -> bool:
    """Whether a dimension has the starts of intervals, or of a roster's steps."""
    return dim in result.coords and "end" in result[dim].attrs


def measures_of(result: xr.Dataset) -> list[str]:
    return [str(name) for name in result.data_vars if name != "status"]


def _status_codes(status: xr.DataArray) -> dict[int, str]:
    """The name of each status code, from the result's own attributes."""
    codes = np.atleast_1d(status.attrs.get("flag_values", [])).tolist()
    return dict(zip(codes, status.attrs.get("flag_meanings", "").split(), strict=True))


def status_names(status: xr.DataArray) -> NDArray[np.str_]:
    codes = _status_codes(status)
    names = np.array([codes.get(code, "") for code in range(max(codes) + 1)])
    return np.asarray(names[status.values])


def status_counts(result: xr.Dataset) -> dict[str, int]:
    codes = _status_codes(result["status"]) if "status" in result else {}
    counts = {name: int((result["status"] == code).sum()) for code, name in codes.items()}
    return {name: count for name, count in counts.items() if count}


def _number(text: str, name: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{name}={text} is not allowed: {name} holds numbers") from None


def _matches(values: NDArray[Any], name: str, text: str) -> NDArray[np.intp]:
    """The indices of the values that a selection's text picks. Each item must pick some."""

    def refusal(item: str) -> InputError:
        choices = (
            f"from {shown(values.min())} to {shown(values.max())}"
            if len(values) > 25 and numeric
            else listed(map(label, values))
        )
        nearest = (
            f" The nearest is {shown(values[np.argmin(np.abs(values - float(item)))])}."
            if numeric and ":" not in item and np.isfinite(float(item))
            else ""
        )
        return InputError(f"the result has no {name} = {item}.{nearest} Its values: {choices}.")

    numeric = values.dtype.kind in "iuf"
    labels = np.array([]) if numeric else np.array([label(value) for value in values])
    found = []
    for item in [text] if text in labels.tolist() else text.split(","):
        if not numeric:
            mask = labels == (item.lower() if values.dtype.kind == "b" else item)
        elif ":" in item:
            low, _, high = item.partition(":")
            least, most = _number(low or "-inf", name), _number(high or "inf", name)
            mask = (values >= least) & (values <= most)
        else:
            mask = values == _number(item, name)
            mask = mask if mask.any() else np.isclose(values, float(item), rtol=1e-9, atol=0)
        if not mask.any():
            raise refusal(item)
        found.append(np.flatnonzero(mask))
    return np.concatenate(found)


def _as_typed(value: Any) -> str:
    """A value or a slice from Python, as it would be typed on the command line."""
    if isinstance(value, slice):
        if value.step is not None:
            raise InputError(f"the selection {value} is not allowed: a range takes no step")
        return ":".join("" if end is None else _as_typed(end) for end in (value.start, value.stop))
    return repr(float(value)) if isinstance(value, float | np.floating) else label(value)


def _parse_selections(
    selections: Sequence[str] | Mapping[str, Any],
) -> Iterator[tuple[str, list[str]]]:
    """Yields each coordinate's name, with the texts that select from it."""
    if isinstance(selections, Mapping):
        for name, given in selections.items():
            values = np.asarray(given, dtype=object).ravel()
            if not len(values):
                raise InputError(f"the selection of {name} is empty: give at least one value")
            yield name, [_as_typed(value) for value in values]
        return
    for selection in selections:
        name, equals, text = selection.partition("=")
        if not equals:
            raise InputError(
                f"the selection {selection!r} is not allowed: "
                "write NAME=VALUE, NAME=A,B or NAME=LOW:HIGH"
            )
        yield name, [text]


def select(result: xr.Dataset, selections: Sequence[str] | Mapping[str, Any]) -> xr.Dataset:
    """The selected part of a result. It keeps every dimension, even where one value is left."""
    for name, texts in _parse_selections(selections):
        refuse_unknown("coordinate", [name], map(str, {**result.sizes, **result.coords}))
        coordinate = result[name]
        if coordinate.ndim > 1:
            raise InputError(
                f"{name} varies along {listed(coordinate.dims)}: select on those instead"
            )
        values = np.atleast_1d(coordinate.values)
        chosen = np.unique(np.concatenate([_matches(values, name, text) for text in texts]))
        if coordinate.ndim:
            in_a_row = chosen[-1] - chosen[0] + 1 == len(chosen)
            result = result.isel(
                {coordinate.dims[0]: slice(chosen[0], chosen[-1] + 1) if in_a_row else chosen}
            )
    return result
