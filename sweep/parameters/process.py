"""Parameters that are a process, which gives a count in each slot.

A process is a law, a number, an `OnOff` or a `Modulated`. For some models it can be a `Trace`.
"""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from queuesweep import limits
from queuesweep.errors import InputError, listed, nearest, refuse_unknown
from queuesweep.grid.coordinates import Attributes, Grid, joined_name
from queuesweep.grid.fields import Field, Numbers, dims_of
from queuesweep.grid.hashes import Hashes, combined, hash_array
from queuesweep.grid.sources import WHOLE, Block, Source, Stored, aligned
from queuesweep.kernels.machinery.processes import Process, Traffic
from queuesweep.parameters import trace
from queuesweep.parameters.families import FAMILIES, Constant, Family
from queuesweep.parameters.law import LAW, FamilyField, Law
from queuesweep.parameters.lists import hash_lists
from queuesweep.parameters.modulated import AMOUNT, Modulated, OnOff, is_amount
from queuesweep.parameters.named import Chosen, Nameable, among_used, bind_names, options_of
from queuesweep.parameters.number import Number
from queuesweep.parameters.records import (
    Attachment,
    Schema,
    ValueReader,
    ValueWriter,
    has_files,
    has_text,
    is_axis,
)
from queuesweep.parameters.trace import Trace, TraceField

if TYPE_CHECKING:
    from queuesweep.tables.columns import CaseColumn

_LAW = Law(". For a sweep of steady rates use a Constant, and for recorded counts a Trace")
# The keys that say which form of process a table describes.
_FORMS = ("trace", "fit", "family", "transitions", "file")
# A `Modulated` that takes more bytes than this is an attachment, and not part of the record.
_LONGEST_INLINE = 4000


@dataclass(frozen=True)
class Processes(Nameable):
    traces: bool  # whether a `Trace` is allowed

    path_keys = ("file", "trace", "fit")

    @property
    def allowed(self) -> str:
        return (
            f"{'a Trace, ' * self.traces}a law, a family, a number, an OnOff or a Modulated, "
            "or a mapping of names to these"
        )

    def numbers(self, name: str, value: Any) -> dict[str, tuple[Number, Any]]:
        if (named := options_of(value)) is not None:
            parts = {joined_name(name, label): item for label, item in named.items()}
            found = {}
        elif isinstance(value, OnOff):
            parts = {f"{name}_{key}": law for key, law in value.phases.items()}
            found = {f"{name}_{key}": (k, getattr(value, key)) for key, k in value.kinds.items()}
        else:
            return {name: (AMOUNT, value)} if is_amount(value) else LAW.numbers(name, value)
        for part, item in parts.items():
            found |= self.numbers(part, item)
        return found

    def bind(
        self, name: str, value: Any, grid: Grid, attrs: Attributes, earlier: dict[str, Field]
    ) -> ProcessField:
        named = options_of(value)
        # Named lists count as a single option. They then share a table, and so vector lanes too.
        if named is None or all(map(_is_list, named.values())):
            only = self._bind_one(name, value, grid, attrs, earlier)
            return ProcessField([only], Stored(np.array(0)), grid.sizes)
        choice = bind_names(name, value, grid, attrs)
        before, options = set(grid.coords), []
        for label, item in named.items():
            if isinstance(item, Mapping):
                raise InputError(f"{name}[{label!r}] is a mapping: each name takes one process")
            options.append(self._bind_one(joined_name(name, label), item, grid, attrs, earlier))
        # A scalar of one named process would be misread as a coordinate of the whole result.
        for part in grid.coords.keys() - before:
            if not grid.coords[part].source.dims:
                del grid.coords[part]
        return ProcessField(options, choice, grid.sizes)

    def _bind_one(
        self, name: str, value: Any, grid: Grid, attrs: Attributes, earlier: dict[str, Field]
    ) -> Field:
        if isinstance(value, Trace) and not self.traces:
            raise InputError(
                f"{name} is a Trace, and this model needs a process with known laws: "
                "use the model replay on the trace itself, or give here fit(trace, role), "
                'which a study file writes as { fit = "FILE" }'
            )
        if isinstance(value, list | tuple) and any(
            isinstance(item, Family | OnOff | Modulated | Trace) for item in value
        ):
            raise InputError(f"{name} is a list of processes: give a mapping that names each")
        if isinstance(value, Trace):
            return TraceField(value)
        if isinstance(value, Modulated):
            return _ModulatedField(value)
        if isinstance(value, OnOff):
            return _bind_on_off(name, value, grid, earlier)
        if isinstance(value, Family | Chosen) or is_amount(value) or hasattr(value, "__len__"):
            return _Phased([_bind_law(name, value, grid, attrs, earlier)])
        raise self.refusal(name, value)

    def read_table(self, name: str, table: Mapping[str, Any], reader: ValueReader) -> Any:
        if has_files(table, "file"):
            return LAW.read_table(name, table, reader)
        if _is_one_process(table):
            return _read_one(name, table, reader, role=name)
        # A name's value can be a formula, but in a study file a misspelt key is far likelier.
        if reader.stored is None:
            misspelt = [key for key in table if has_text(table, key) and nearest(key, _FORMS)]
            refuse_unknown("key", misspelt, _FORMS, where=f"in {name}")
        return {
            label: _read_one(joined_name(name, label), item, reader, role=name)
            for label, item in table.items()
        }

    def write_one(self, name: str, value: Any, writer: ValueWriter) -> Any:
        if isinstance(value, Trace):
            return trace.write(value, writer)
        if isinstance(value, Modulated):
            return _write_modulated(value, writer)
        if isinstance(value, OnOff):
            return {"family": "on_off", **writer.each(name, vars(value), self.write)}
        return (AMOUNT if is_amount(value) else LAW).write(name, value, writer)

    def read_column(self, name: str, column: CaseColumn, given: Any) -> NDArray[Any]:
        if not self.picks_from(given) and column.has_numbers():
            return AMOUNT.read_column(name, column, given)
        return super().read_column(name, column, given)


PROCESS, PROCESS_OR_TRACE = Processes(traces=False), Processes(traces=True)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)


def _bind_law(
    name: str, value: Any, grid: Grid, attrs: Attributes, earlier: dict[str, Field]
) -> Field:
    if is_amount(value):
        return FamilyField(Constant, [AMOUNT.bind(name, value, grid, attrs, earlier)], grid.sizes)
    return _LAW.bind(name, value, grid, attrs, earlier)


def _bind_on_off(name: str, value: OnOff, grid: Grid, earlier: dict[str, Field]) -> Field:
    laws, durations = [], []
    for key, given in value.phases.items():
        attrs = {"long_name": f"{name} in a slot while {key}"}
        laws.append(_bind_law(f"{name}_{key}", given, grid, attrs, earlier))
    for key, kind in value.kinds.items():
        phase = key.removeprefix("mean_")
        attrs = {"long_name": f"mean {phase} time of the {name}", "units": "slots"}
        durations.append(kind.bind(f"{name}_{key}", getattr(value, key), grid, attrs, earlier))
    return _Phased(laws, durations)


# Fields


def _hash_process(process: Process) -> Hashes:
    return combined([hash_array(process.transitions), *map(hash_lists, process.laws)])


class _Phased(Field):
    """A law, or the two laws and two mean durations of an `OnOff`. Any of them can be swept."""

    def __init__(self, laws: Sequence[Field], durations: Sequence[Numbers] = ()) -> None:
        self.laws, self.parts = laws, (*laws, *durations)
        self.dims = dims_of(self.parts)

    def argument(self, block: Block, over: Sequence[str]) -> Process:
        return self.assembled(*(part.argument(block, over) for part in self.parts))

    def assembled(self, *arguments: Any) -> Process:
        if len(arguments) == 1:
            return Process.plain(arguments[0])
        on, off = np.broadcast_arrays(*arguments[2:])
        rows = (on - 1) / on, 1 / on, 1 / off, (off - 1) / off
        return Process(np.stack(rows, axis=1).reshape(-1, 2, 2), arguments[:2])

    def peak(self, block: Block = WHOLE) -> float:
        return len(self.laws) * max(law.peak(block) for law in self.laws)

    def hashed(self, argument: Process) -> Hashes:
        return _hash_process(argument)

    @property
    def scratch(self) -> int:
        return len(self.laws) ** 2 + sum(law.scratch for law in self.laws)


class _ModulatedField(Field):
    """A `Modulated`, which is the same everywhere in the grid."""

    def __init__(self, value: Modulated) -> None:
        self.value, self.size = value, value.laws.size

    def argument(self, block: Block, over: Sequence[str]) -> Process:
        return self.value.process

    def peak(self, block: Block = WHOLE) -> float:
        return self.size

    def hashed(self, argument: Process) -> Hashes:
        return _hash_process(argument)


class ProcessField(Field):
    """The processes that a parameter can be, of which `choice` gives each point one."""

    def __init__(self, options: Sequence[Field], choice: Source, sizes: Mapping[str, int]) -> None:
        self.options, self.choice, self.parts = options, choice, (Numbers(choice), *options)
        self.dims = dims_of(self.parts)
        self.sizes = {dim: sizes[dim] for dim in self.dims}

    def argument(self, block: Block, over: Sequence[str]) -> Traffic:
        used, places = among_used(self.choice, block, over)
        return Traffic(tuple(self.options[index].argument(block, over) for index in used), places)

    def assembled(self, *arguments: Any) -> Traffic:
        return Traffic(arguments[1:], arguments[0].astype(np.int64))

    def peak(self, block: Block = WHOLE) -> float:
        """The phases times the length of the longest law, or the slots of a trace."""
        return max(self.options[index].peak(block) for index in np.unique(self.choice.read(block)))

    def hashes(self, block: Block, over: Sequence[str]) -> Hashes:
        """A point has the hash of its own process, whatever its name and the other options."""
        if self.varies:
            return super().hashes(block, over)
        used, places = among_used(self.choice, block, over)
        hashes = np.zeros(1, np.uint64)
        for place, index in enumerate(used):
            hashes = np.where(places == place, self.options[index].hashes(block, over), hashes)
        return hashes

    @property
    def scratch(self) -> int:
        return sum(option.scratch for option in self.options if option.dims) + 1

    def _is_trace(self, dims: Sequence[str]) -> NDArray[np.bool_]:
        is_trace = np.array([isinstance(option, TraceField) for option in self.options])
        return aligned(np.asarray(is_trace[self.choice.read()]), self.choice.dims, dims)

    def has_trace_wherever(self, other: ProcessField) -> bool:
        """Whether this parameter or the other is a trace, at every point."""
        dims = tuple(dict.fromkeys((*self.choice.dims, *other.choice.dims)))
        return bool((self._is_trace(dims) | other._is_trace(dims)).all())


# Study files and records


class _FitSchema(trace.ReadingSchema):
    fit: str | list[str]
    phases: int | None = None


class _ModulatedSchema(Schema):
    transitions: list[Any]
    laws: list[Any]


def _is_modulated(table: Mapping[str, Any]) -> bool:
    """Its lists are nested. A law that the user has named "laws" would be a flat list."""
    lists = (table[key] for key in ("transitions", "laws") if isinstance(table.get(key), list))
    return any(isinstance(item, list | dict) for given in lists for item in given)


def _is_one_process(table: Mapping[str, Any]) -> bool:
    """Whether a table describes one process, and is not a mapping of names to processes."""
    has_form = any(has_files(table, key) for key in (*_FORMS, "attached"))
    return has_form or is_axis(table) or _is_modulated(table)


def _read_one(name: str, data: Any, reader: ValueReader, *, role: str) -> Any:
    """One process. `role` is the name of the whole parameter, which a fit needs."""
    if not isinstance(data, Mapping):
        return data
    if not _is_one_process(data):
        refuse_unknown("key", data, [*_FORMS, *trace.ReadingSchema.names()], where=f"in {name}")
        raise InputError(f"{name} needs one of the keys {listed(_FORMS)}")
    if has_text(data, "attached"):
        if not data["attached"].startswith("process_"):
            return trace.read_attached(name, data["attached"], reader)
        table = reader.attached(name, data["attached"], _StoredProcess.table_in)
        return _read_modulated(name, table, reader)
    if has_files(data, "trace"):
        return trace.read_table(name, data, reader)
    if has_files(data, "fit"):
        from queuesweep.fitting.fit import fit  # loads Numba

        options = _FitSchema.check(data, name)
        return fit(options.read(reader.files(options.fit)), role, options.phases)
    if has_text(data, "family"):
        family = data["family"].lower()
        refuse_unknown("family", [family], [*FAMILIES, "on_off"], where=f"in {name}")
        if family == "on_off":
            return _read_on_off(name, data, reader)
    elif _is_modulated(data):
        return _read_modulated(name, data, reader)
    return _read_law(name, data, reader)


def _read_law(name: str, data: Any, reader: ValueReader) -> Any:
    """A law, or the value of a `Constant`."""
    if isinstance(data, Mapping) and is_axis(data):
        return AMOUNT.read(name, data, reader)
    law = LAW.read(name, data, reader)
    # A file gives a mapping of names, which cannot stand here. If it has one law, that is meant.
    is_only_law = law is not data and isinstance(law, dict) and len(law) == 1
    return next(iter(law.values())) if is_only_law else law


def _read_on_off(name: str, table: Mapping[str, Any], reader: ValueReader) -> OnOff:
    refuse_unknown("key", table, ["family", *vars(OnOff())], where=f"in {name}")
    laws = {key: _read_law(f"{name}_{key}", table.get(key), reader) for key in OnOff().phases}
    means = {
        key: kind.read(f"{name}_{key}", table.get(key), reader) for key, kind in OnOff.kinds.items()
    }
    return OnOff(**laws, **means)


def _read_modulated(name: str, data: Mapping[str, Any], reader: ValueReader) -> Modulated:
    table = _ModulatedSchema.check(data, name)
    laws = [_read_law(f"{name}.laws[{at}]", law, reader) for at, law in enumerate(table.laws)]
    try:
        return Modulated(table.transitions, laws)
    except InputError as error:
        raise InputError(f"in {name}, {error}") from None


def _table_of(process: Modulated) -> dict[str, Any]:
    laws = [
        {"family": type(law).__name__.lower(), **vars(law)}
        if isinstance(law, Family)
        else law.tolist()
        for law in process.phases
    ]
    return {"transitions": process.transitions.tolist(), "laws": laws}


def _write_modulated(process: Modulated, writer: ValueWriter) -> dict[str, Any]:
    table = _table_of(process)
    if len(text := json.dumps(table).encode()) <= _LONGEST_INLINE:
        return table
    entry = writer.attach(f"process_{xxhash.xxh3_128_hexdigest(text)}", _StoredProcess(process))
    return entry | {"phases": len(process.phases)}


@dataclass(frozen=True)
class _StoredProcess(Attachment):
    """The table that a study file would have for it, as JSON, through zlib and base64."""

    process: Modulated

    def content(self, *, fits: bool, shared: bool) -> dict[str, Any]:
        packed = zlib.compress(json.dumps(_table_of(self.process)).encode())
        return {"table": base64.b64encode(packed).decode()}

    @staticmethod
    def table_in(content: Any) -> dict[str, Any]:
        packed = base64.b64decode(content["table"])
        return dict(json.loads(zlib.decompressobj().decompress(packed, limits.DATA_FILE_BYTES)))
