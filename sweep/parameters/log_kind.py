"""Parameters that are a log, or a mapping of names to logs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from queuesweep.errors import InputError, refuse_unknown
from queuesweep.grid.coordinates import Attributes, Grid, joined_name
from queuesweep.grid.fields import Field
from queuesweep.grid.hashes import Hashes, combined, hash_array, hash_bytes
from queuesweep.grid.sources import WHOLE, Block, Source, Stored
from queuesweep.kernels.machinery.logs import Logs
from queuesweep.parameters.log import Log
from queuesweep.parameters.log_sources import draw_log, read_log
from queuesweep.parameters.named import Nameable, among_used, bind_names, options_of
from queuesweep.parameters.number import ANY_NUMBER
from queuesweep.parameters.recordings import StoredRecording, restored
from queuesweep.parameters.records import (
    FileSchema,
    Schema,
    ValueReader,
    ValueWriter,
    has_text,
)


class LogField(Field):
    """Every block refers to the logs, and none copies them."""

    def __init__(self, options: Sequence[Log], choice: Source) -> None:
        self.options, self.choice, self.dims = options, choice, choice.dims

    def argument(self, block: Block, over: Sequence[str]) -> Logs:
        used, places = among_used(self.choice, block, over)
        logs = [self.options[index] for index in used]
        return Logs([log._requests for log in logs], [log._base for log in logs], places)

    def peak(self, block: Block = WHOLE) -> float:
        return max(len(self.options[index]) for index in np.unique(self.choice.read(block)))

    def hashed(self, argument: Logs) -> Hashes:
        hashes = (
            combined(
                [*(hash_bytes(c.data) for c in log[:3]), hash_array(np.array([[log.scale, base]]))]
            )
            for log, base in zip(argument.options, argument.bases, strict=True)
        )
        return np.concatenate(list(hashes))[argument.places]


class _FromFile(FileSchema):
    time: str | int | list[str | int] | None = None
    duration: str | int | None = None
    end: str | int | list[str | int] | None = None
    patience: str | int | None = None
    unit: str | None = None
    duration_unit: str | None = None
    gaps: bool = False
    dayfirst: bool | None = None


class _Drawn(Schema):
    lam: Any
    duration: Any
    cv: Any = 0
    requests: Any = 10**6
    seed: Any = 0


class _Listed(Schema):
    arrival: list[Any]
    duration: Any
    patience: Any = None


class _LogKind(Nameable):
    allowed = "a Log, or a mapping of names to logs"

    def bind(
        self, name: str, value: Any, grid: Grid, attrs: Attributes, earlier: dict[str, Field]
    ) -> LogField:
        named = options_of(value)
        options = [value] if named is None else list(named.values())
        if not options or not all(isinstance(option, Log) for option in options):
            raise InputError(
                f"{self.refusal(name, value)}. read_log and draw_log make one, and a study file "
                'has { file = "FILE", duration = "COLUMN" } or { lam = 2, duration = 30, cv = 1 }'
            )
        choice = Stored(np.array(0)) if named is None else bind_names(name, value, grid, attrs)
        return LogField(options, choice)

    def read_table(self, name: str, table: Mapping[str, Any], reader: ValueReader) -> Any:
        if table and all(isinstance(item, Mapping) for item in table.values()):
            return {
                label: _read_one(joined_name(name, label), item, reader)
                for label, item in table.items()
            }
        return _read_one(name, table, reader)

    def write_one(self, name: str, value: Any, writer: ValueWriter) -> Any:
        stored = StoredRecording(value)
        return writer.attach(stored.name, stored) | {"requests": len(value)}


def _read_one(name: str, table: Mapping[str, Any], reader: ValueReader) -> Log:
    if has_text(table, "attached"):
        return restored(
            Log,
            name,
            table["attached"],
            reader,
            lambda origin: _read_one(name, origin, reader),
            lambda origin: "lam" in origin,
        )
    if "file" in table:
        options = vars(_FromFile.check(table, name))
        return read_log(reader.files(options.pop("file")), **options)
    if "lam" in table:
        options = vars(_Drawn.check(table, name))
        return draw_log(**options | {"lam": ANY_NUMBER.read(f"{name}.lam", options["lam"], reader)})
    if "arrival" in table:
        return Log(**vars(_Listed.check(table, name)))
    keys = [key for schema in (_FromFile, _Drawn, _Listed) for key in schema.names()]
    refuse_unknown("key", table, keys, where=f"in {name}")
    raise InputError(f"{name} needs one of the keys file, lam or arrival")


LOG = _LogKind()
