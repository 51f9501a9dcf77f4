"""Reads a study file as a request. Records and command lines have the same keys, and come here too.

This module knows the keys of a study. Each parameter's value is read by its own kind.
"""

import json
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from queuesweep import limits
from queuesweep.errors import InputError, listed
from queuesweep.inputs.request import Request
from queuesweep.models import MODELS, model_named
from queuesweep.models.chains.lookup import recorded
from queuesweep.models.search import BOUNDS
from queuesweep.parameters.kind import Kind
from queuesweep.parameters.number import ANY_NUMBER
from queuesweep.parameters.records import FileSchema, Schema, ValueReader
from queuesweep.tables.files import DataFile
from queuesweep.tables.text import TextFile

_BACKSLASHES = (
    " Between double quotes, a backslash starts an escape: write the path with forward slashes,"
    " or between single quotes."
)


class _StudySchema(Schema):
    model: str
    parameters: dict[str, Any] | None = None
    measures: list[str] | str | None = None
    axes: dict[str, Any] | None = None
    cases: dict[str, Any] | str | list[str] | None = None
    find: dict[str, Any] | None = None
    simulate: dict[str, Any] | None = None
    states: Any = None
    delays: Any = None
    skip_invalid: bool = False
    chain: Any = None  # only in a result's record


class _CasesSchema(FileSchema):
    keep: list[str] | None = None


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{origin} is not valid TOML: it nests too deeply") from None
    except ValueError as error:
        lines = text.rstrip("\n").split("\n")
        cause = str(error).replace("end of document", f"line {len(lines)}, the end")
        number = re.search(r"at line (\d+)", cause)
        line = lines[min(int(number[1]), len(lines)) - 1].strip() if number else ""
        hint = " Use straight quotes." if re.search("[“”‘’]", line) else ""
        shown = repr(line[:120])
        if re.search(r'"[^"]*\\', line):
            shown, hint = line[:120] if line.isprintable() else shown, _BACKSLASHES
        raise InputError(f"{origin} is not valid TOML: {cause}: {shown}.{hint}") from None


def read_study(path: Path) -> Request:
    data = parse_toml(
        "".join(TextFile(DataFile(str(path), path, limits.STUDY_FILE_BYTES)).lines()), str(path)
    )
    _refuse_garbled_paths(data, path)
    return request_from(data, str(path), path.parent)


def _refuse_garbled_paths(data: Any, origin: Path) -> None:
    """In "data\\new.csv", TOML reads the backslash and the n as a new line."""
    kinds = [kind for model in MODELS.values() for kind in model.kinds.values()]
    path_keys = {"cases", "file", *(key for kind in kinds for key in kind.path_keys)}
    pending = [("", data)]
    while pending:
        key, value = pending.pop()
        if isinstance(value, dict):
            pending += value.items()
        elif isinstance(value, list):
            pending += [(key, item) for item in value if isinstance(item, dict | str)]
        elif key in path_keys and isinstance(value, str) and re.search("[\0-\x1f]", value):
            typed = json.dumps(value, ensure_ascii=False)
            raise InputError(f"{key} = {typed} in {origin} is not a path.{_BACKSLASHES}")


def request_from(
    data: Mapping[str, Any], origin: str, folder: Path, stored: Callable[[str], Any] | None = None
) -> Request:
    """The request in the plain data of a study file, a command line or a record.

    Messages call the data `origin`, and its paths are relative to `folder`. For a record, `stored`
    gives each long axis or attachment by its name.
    """
    keys = set(_StudySchema.names())
    if "model" not in data and data.keys() <= keys:
        raise InputError(f"{origin} needs the key model, above any table: one of {listed(MODELS)}")
    model = recorded(data.get("model"), data["chain"]) if "chain" in data else data.get("model")
    kinds = model_named(model).kinds if "model" in data else {}
    for key in data.keys() & kinds.keys():
        raise InputError(f"{key} is a parameter: in {origin}, put it under [parameters]")
    study = _StudySchema.check(data, origin)
    for key in (study.parameters or {}).keys() & keys:
        raise InputError(f"{key} is not a parameter: in {origin}, put it above [parameters]")

    reader = ValueReader(folder, stored, study.parameters or {})
    parameters = _values(reader.parameters, kinds, reader)
    axes = _values(study.axes or {}, {}, reader)
    if study.cases is not None:
        columns = _cases(study.cases, kinds, parameters, axes, reader)
        parameters, axes = _with_cases(columns, kinds, parameters, axes, origin)
    find = study.find and {
        key: _values(value, {}, reader) if key in BOUNDS and isinstance(value, Mapping) else value
        for key, value in study.find.items()
    }
    simulate = study.simulate and _values(study.simulate, {}, reader)
    lengths = {key: data[key] for key in ("states", "delays") if data.get(key) is not None}
    return Request(
        model, parameters, study.measures, axes, lengths, find, simulate, study.skip_invalid
    )


def _values(
    table: Mapping[str, Any], kinds: Mapping[str, Kind], reader: ValueReader
) -> dict[str, Any]:
    """A name with no kind is read as a number. If it is unknown, the engine will refuse it."""
    return {
        name: kinds.get(name, ANY_NUMBER).read(name, data, reader) for name, data in table.items()
    }


def _cases(
    data: Any,
    kinds: Mapping[str, Kind],
    parameters: Mapping[str, Any],
    axes: Mapping[str, Any],
    reader: ValueReader,
) -> dict[str, Any]:
    """The columns of the file of cases: parameters, kept columns, and those that formulas name."""
    from queuesweep.inputs.case_files import cases_in  # loads xarray, which is slow
    from queuesweep.tables.sources import Reading

    table = _CasesSchema.check(data if isinstance(data, Mapping) else {"file": data}, "cases")
    numbers = [
        number
        for name in parameters.keys() & kinds.keys()
        for _, number in kinds[name].numbers(name, parameters[name]).values()
    ]
    in_formulas = [
        name
        for formula in (*numbers, *axes.values())
        if isinstance(formula, str)
        for name in re.findall(r"\b[^\W\d]\w*", formula)
    ]
    allowed: dict[str, Kind | None] = {
        **dict.fromkeys(table.keep or ()),
        **dict.fromkeys(sorted(in_formulas), ANY_NUMBER),
        **kinds,
    }
    return cases_in(reader.files(table.file), allowed, parameters, Reading(**table.shared()))


def _with_cases(
    columns: Mapping[str, Any],
    kinds: Mapping[str, Kind],
    parameters: dict[str, Any],
    axes: dict[str, Any],
    origin: str,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The parameters and the helper axes, each with the columns that belong to them."""
    for name in columns.keys() & {*parameters, *axes}:
        if name not in kinds or not kinds[name].picks_from(parameters.get(name)):
            raise InputError(f"{name} is given both in {origin} and in its file of cases: keep one")
    by_case = {
        name: kinds[name].by_case(column, parameters.get(name))
        for name, column in columns.items()
        if name in kinds
    }
    others = {name: value for name, value in parameters.items() if name not in by_case}
    kept = {name: column for name, column in columns.items() if name not in kinds}
    # The columns go first, so that `case` is the first dimension of the result.
    return by_case | others, axes | kept
