"""Tools with which a kind reads and writes its values as plain data.

Study files and records share one vocabulary. A record is the JSON form of a study that every
result and unfinished run holds, so that it can be run again. Two things are too large for it: a
long axis, for which it names the result's own coordinate, and an attachment such as a trace, which
it names by checksum and which is stored beside it.
"""

import base64
import functools
import json
import math
import typing
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import xxhash
from numpy.typing import NDArray

from queuesweep.errors import InputError, refuse_unknown, shown
from queuesweep.grid.coordinates import Coordinate, as_span, joined_name
from queuesweep.grid.sources import Source, Whole
from queuesweep.grid.spans import Span

Restored = TypeVar("Restored")

# The most compressed bytes of attachments that one result holds.
_ATTACHED_BYTES = 8_000_000
# A longer axis is not repeated in the record, which names the result's coordinate instead.
_LONGEST_INLINE_AXIS = 1000
# What each of pydantic's types of error asks for.
_IN_TOML_TERMS = {
    "bool_type": "true or false",
    "dict_type": "a table",
    "int_type": "a number",
    "list_type": "a list",
    "string_type": "a string",
}


class Schema:
    """The keys of a table, which a subclass lists as annotated attributes with their defaults.

    It is a plain class because pydantic is slow to import, and only study files need it.
    """

    @classmethod
    def names(cls) -> list[str]:
        return list(cls._validator().model_fields)

    @classmethod
    @functools.cache
    def _validator(cls) -> Any:
        import pydantic

        fields: dict[str, Any] = {
            key: (hint, getattr(cls, key, ...)) for key, hint in typing.get_type_hints(cls).items()
        }
        return pydantic.create_model(cls.__name__, __config__={"strict": True}, **fields)

    @classmethod
    def check(cls, table: Mapping[str, Any], where: str) -> Self:
        """The table as an instance. Messages call it `where`."""
        import pydantic

        refuse_unknown("key", table, cls.names(), where=f"in {where}")
        try:
            cls._validator().model_validate(table)
        except pydantic.ValidationError as error:
            problem = error.errors()[0]
            key = problem["loc"][0]
            if problem["type"] == "missing":
                raise InputError(f"{where} needs the key {key}") from None
            wanted = _IN_TOML_TERMS.get(
                problem["type"], problem["msg"].removeprefix("Input should be ")
            )
            raise InputError(
                f"{key} = {shown(problem['input'])} in {where} is not allowed: it must be {wanted}"
            ) from None
        checked = cls()
        vars(checked).update(table)
        return checked


class TableSchema(Schema):
    """The keys that every table which names a data file takes."""

    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    where: dict[str, Any] | None = None
    missing: str | None = None

    def shared(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in TableSchema.names()}


class FileSchema(TableSchema):
    file: str | list[str]


class _SpanSchema(Schema):
    start: int | float
    stop: int | float
    step: int | float | None = None
    num: int | float | None = None
    log: bool = False


class _ArraySchema(Schema):
    dims: list[str]
    values: Any = None
    variable: str | None = None
    digest: str | None = None


def has_text(table: Mapping[str, Any], key: str) -> bool:
    """Whether a key such as `file` is there with text, and so is not a name that the user chose.

    A mapping of names to laws may call one of them "file", but its value is then a list.
    """
    return isinstance(table.get(key), str)


def has_files(table: Mapping[str, Any], key: str) -> bool:
    """As `has_text`, for a key that can also list several files."""
    given = table.get(key)
    return has_text(table, key) or (isinstance(given, list) and any(type(f) is str for f in given))


def is_array(table: Mapping[str, Any]) -> bool:
    """Whether a table stands for a `DataArray`."""
    dims = table.get("dims")
    return isinstance(dims, list) and any(isinstance(dim, str) for dim in dims)


def is_schedule(data: Any) -> bool:
    return isinstance(data, Mapping) and "schedule" in data


def is_axis(table: Mapping[str, Any]) -> bool:
    """Whether a table stands for a `DataArray`, a range of numbers or a schedule of them."""
    is_range = all(isinstance(table.get(key), int | float) for key in ("start", "stop"))
    has_step = is_schedule(table) and isinstance(table.get("step"), int | float | str)
    return is_array(table) or is_range or has_step


@dataclass(frozen=True)
class ValueReader:
    """What a kind needs to read a value, besides that value's own data."""

    folder: Path  # the paths of data files are relative to this
    # Gives a long axis or an attachment by its name. A study file has none, so it is None there.
    stored: Callable[[str], Any] | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)  # the data of all of them

    def path(self, file: str) -> Path:
        # A study written on Windows may use backslashes.
        given = self.folder / file
        return given if given.exists() else self.folder / file.replace("\\", "/")

    def files(self, given: str | list[str]) -> list[Path | str]:
        """Paths and patterns. A dash is standard input."""
        names = [given] if isinstance(given, str) else given
        return [name if name == "-" else self.path(name) for name in names]

    def axis(self, name: str, data: Any) -> Any:
        """A scalar, a list, a range of numbers or a `DataArray`."""
        if not isinstance(data, Mapping):
            return _with_infinities(data)
        if "dims" in data:
            return self._array(name, _ArraySchema.check(data, name))
        span = _SpanSchema.check(data, name)
        if span.num is not None and not float(span.num).is_integer():
            raise InputError(
                f"num = {span.num} in {name} is not allowed: it must be a whole number"
            )
        return Span(
            span.start, span.stop, span.step, None if span.num is None else int(span.num), span.log
        )

    def _array(self, name: str, table: _ArraySchema) -> Any:
        import xarray as xr  # slow to import, and most studies never need it

        if table.variable is not None and self.stored is None:
            raise InputError(
                f"{name} refers to the variable {table.variable}, which only a result file has"
            )
        try:
            values = (
                self.stored(table.variable)
                if self.stored and table.variable
                else np.array(_with_infinities(table.values))
            )
            if len(set(table.dims)) == len(table.dims):
                return xr.DataArray(values, dims=table.dims)
        except (ValueError, KeyError):
            pass
        raise InputError(f"the values of {name} do not fit its dims, {table.dims}")

    def attached(self, name: str, attachment: str, restore: Callable[[Any], Restored]) -> Restored:
        """What `restore` makes of an attachment's content. If that fails, it is called damaged."""
        if self.stored is None:
            raise InputError(f"{name} refers to {attachment}, which only a result file has")
        try:
            text = self.stored(attachment)
            return restore(json.loads(text if isinstance(text, str) else text.tobytes()))
        except (KeyError, ValueError, TypeError, IndexError, zlib.error):
            raise InputError(
                f"{name} was stored as {attachment}, which is lost or damaged"
            ) from None


def _with_infinities(data: Any) -> Any:
    """Restores the infinities and NaNs that JSON holds as text in a list of numbers."""
    if not isinstance(data, list):
        return data
    words = ("inf", "-inf", "nan") if any(type(item) in (int, float) for item in data) else ()
    return [float(item) if item in words else _with_infinities(item) for item in data]


class Attachment(ABC):
    """A value that is too large for the record, and is stored beside it."""

    @property
    def size(self) -> int:
        """The bytes that it takes of a result's allowance. With 0 it is always stored whole."""
        return 0

    @abstractmethod
    def content(self, *, fits: bool, shared: bool) -> Any:
        """Plain data, which `ValueReader.attached` gives back.

        Unless it `fits` the allowance, it should only say where the value can be read again.
        `shared` is true for a result, which other people may see, and false for a run's folder.
        """


class ValueWriter:
    """Writes the values of one record, and collects their attachments."""

    def __init__(self, coords: Mapping[str, Coordinate], helper_axes: Collection[str]) -> None:
        self.attachments: dict[str, Attachment] = {}
        self._coords, self._helper_axes = coords, helper_axes

    def attach(self, name: str, attachment: Attachment) -> dict[str, Any]:
        """The record's entry for an attachment, whose name must include a checksum of its value."""
        self.attachments.setdefault(name, attachment)
        return {"attached": name}

    def each(
        self, name: str, values: Mapping[Any, Any], write: Callable[[str, Any, "ValueWriter"], Any]
    ) -> dict[str, Any]:
        """A mapping whose values are parts of the parameter `name`, each written by `write`."""
        return {str(key): write(joined_name(name, key), item, self) for key, item in values.items()}

    def plain(self, name: str, value: Any) -> Any:
        """Text, numbers, axes, arrays and mappings of these.

        A value that became the coordinate `name` is written as the grid holds it, once checked.
        """
        value = as_span(name, value) if name in self._coords else value
        if isinstance(value, Span):
            return value.given()
        if isinstance(value, Mapping):
            return self.each(name, value, lambda part, item, _: self.plain(part, item))
        if value is None or isinstance(value, str):
            return value
        if name in self._coords:
            return self._coordinate(name, self._coords[name].source)
        if getattr(value, "ndim", 1) > 1:
            return {"dims": list(map(str, value.dims)), "values": _as_lists(value.values)}
        return _as_lists(np.asarray(value))

    def _coordinate(self, name: str, source: Source) -> Any:
        if source.count > _LONGEST_INLINE_AXIS:
            return {"variable": name, "dims": list(source.dims), "digest": _digest(source)}
        values = source.read()
        # Written as bare text, a single label on a helper axis would be read back as a formula.
        is_helper_label = name in self._helper_axes and values.dtype.kind not in "biuf"
        if source.dims == (name,) or not (source.dims or is_helper_label):
            return _as_lists(values)
        return {"dims": list(source.dims), "values": _as_lists(values)}


def _as_lists(values: NDArray[Any]) -> Any:
    if values.dtype.kind == "O":
        values = np.array(values.tolist())
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        # JSON has neither infinity nor NaN.
        return np.where(np.isfinite(values), values.astype(object), values.astype(str)).tolist()
    return (values if values.dtype.kind in "biuf" else values.astype(str)).tolist()


def _digest(source: Source) -> str:
    # Numbers are hashed as doubles, so whole ones need not be converted to integers and back.
    values = (source.source if isinstance(source, Whole) else source).read()
    if values.dtype.kind not in "biuf":
        return xxhash.xxh3_128_hexdigest(repr(values.astype(str).tolist()).encode())
    return xxhash.xxh3_128_hexdigest(np.ascontiguousarray(values, np.float64).data)


def long_axes_in(record: Any) -> Iterator[str]:
    """The names of the coordinates that a record refers to, and does not hold."""
    if isinstance(record, Mapping):
        if has_text(record, "variable") and "digest" in record:
            yield record["variable"]
        for value in record.values():
            yield from long_axes_in(value)


def attachment_texts(attachments: Mapping[str, Attachment], *, shared: bool) -> dict[str, str]:
    """Each as JSON. A `shared` result has an allowance of bytes; a run's folder holds them all."""
    room, texts = _ATTACHED_BYTES if shared else math.inf, {}
    for name, attachment in attachments.items():
        if fits := attachment.size <= room:
            room -= attachment.size
        texts[name] = _as_json(attachment.content(fits=fits, shared=shared))
    return texts


def _as_json(content: Any) -> str:
    """Bytes at the end of a mapping become base64, which `json` would be slow to pass over."""
    if not (
        isinstance(content, dict) and content and isinstance(data := [*content.values()][-1], bytes)
    ):
        return json.dumps(content)
    opening = json.dumps(content | {[*content][-1]: ""}).removesuffix('"}')
    return f'{opening}{base64.b64encode(data).decode()}"}}'
