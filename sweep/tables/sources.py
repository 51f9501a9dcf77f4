"""Chooses the source for whatever a user gives as a table, by its content."""

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from queuesweep import limits
from queuesweep.errors import InputError, refuse_unknown, shown
from queuesweep.tables.delimited import TextSource
from queuesweep.tables.files import OLD_WORKBOOK, USE_PANDAS, ZIP, DataFile, files_named, is_file
from queuesweep.tables.frames import FrameSource, JsonSource, ParquetSource, is_json
from queuesweep.tables.layout import Recognise, Source
from queuesweep.tables.text import TextFile, is_text
from queuesweep.tables.words import is_date
from queuesweep.tables.workbooks import SheetSource

MISSING = ("error", "skip", "zero")
_CAPTURE = re.compile(
    rb"(\xd4\xc3|\x4d\x3c)\xb2\xa1|\xa1\xb2(\xc3\xd4|\x3c\x4d)|\n\r\r\n.\0\0", re.S
)
_JSON = re.compile(r'\s*(\[\s*)?\{\s*"')


@dataclass
class Reading:
    """The options that every reader takes. `where` comes to hold a list for each column."""

    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    where: Mapping[Any, Any] | None = None
    missing: str | None = None

    def __post_init__(self) -> None:
        refuse_unknown("decimal", [self.decimal or "."], ".,")
        refuse_unknown("missing", [self.missing or MISSING[0]], MISSING)
        if self.where is not None:
            if not isinstance(self.where, Mapping):
                raise self._bad_choice()
            self.where = {str(name): self._listed(value) for name, value in self.where.items()}

    def _listed(self, given: Any) -> list[str | float]:
        several = isinstance(given, list | tuple | set | frozenset | range) or np.ndim(given)
        values = [
            v.item() if isinstance(v, np.generic) else v for v in (given if several else [given])
        ]
        if not values or any(isinstance(v, Mapping | list | tuple) or callable(v) for v in values):
            raise self._bad_choice()
        return [v if isinstance(v, int | float) else "" if v is None else str(v) for v in values]

    def _bad_choice(self) -> InputError:
        return InputError(
            f"where = {shown(self.where)} is not allowed: it must give each column a value, or a "
            'list of values, as in where = { queue = "sales" }'
        )


def sources_of(
    data: Any, reading: Reading, recognise: Recognise | None
) -> tuple[list[Source], list[Path]]:
    """With the paths by which all of them can be read again, if there are such."""
    is_list = isinstance(data, list | tuple | Iterator) and not is_file(data)
    items = list(data) if is_list else [data]
    if not items:
        raise InputError("the list of files is empty")
    if not all(is_file(item) or hasattr(item, "columns") for item in items) or (
        is_list and isinstance(items[0], str) and is_date(items[0])
    ):
        items = [items if is_list else data]
    found = [
        part
        for item in items
        for part in (files_named(item, limits.DATA_FILE_BYTES) if is_file(item) else [item])
    ]
    paths = [f.content for f in found if isinstance(f, DataFile) and isinstance(f.content, Path)]
    sources = [_source_of(part, reading, recognise) for part in found]
    return sources, paths if len(paths) == len(found) else []


def _source_of(data: Any, reading: Reading, recognise: Recognise | None) -> Source:
    start = data.start() if isinstance(data, DataFile) else b""
    if start.startswith((ZIP, OLD_WORKBOOK)):
        return SheetSource(data, reading.sheet, recognise, reading.decimal)
    source = _of_one_table(data, start, reading, recognise)
    if reading.sheet is not None:
        raise InputError(
            f"sheet = {shown(reading.sheet)} is not allowed: {source.label} is not a workbook"
        )
    return source


def _of_one_table(data: Any, start: bytes, reading: Reading, recognise: Recognise | None) -> Source:
    if not isinstance(data, DataFile):
        return FrameSource(data)
    if start.startswith(b"PAR1\x15"):
        return ParquetSource(data)
    if _CAPTURE.match(start):
        raise InputError(
            f"{data.label} is a packet capture. Make a table of it with: tshark -r CAPTURE "
            "-T fields -E header=y -e frame.time_epoch -e frame.len > packets.tsv"
        )
    if not is_text(start):
        raise InputError(f"{data.label} is not text, a workbook or Parquet: {USE_PANDAS}")
    text = TextFile(data, reading.encoding, 'give its code page, as in encoding = "cp1250"')
    if _JSON.match("".join(filter(is_json, itertools.islice(text.lines(), 9)))):
        return JsonSource(text)
    return TextSource(text, recognise, reading.decimal)
