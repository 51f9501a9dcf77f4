"""Splits delimited text row by row: the first lines of a file, and the rare row that is odd."""

import csv
import functools
import itertools
import re
from collections.abc import Iterator, Sequence

from queuesweep.tables.cells import Row, trimmed
from queuesweep.tables.words import is_value

LONE = "\x1f"  # the delimiter of a file with one column, since no text has it
OPEN_QUOTE = 'a quote (") opens here and swallows the rows below: close it, or remove it'


@functools.cache
def quote_patterns(delimiter: str) -> tuple[str, str]:
    """What a line matches if it leaves a quoted cell open, and if it closes one."""
    between = r"[ \t]" if delimiter == " " else rf"\x{ord(delimiter):02x}"
    quoted = r'([^"]|"")*'
    return rf'(^|{between}) *"{quoted}$', rf'^{quoted}" *({between}|\n?$)'


def raw_cells(record: str, delimiter: str) -> list[str]:
    """Those of one row, which may have several lines."""
    if len(record) > csv.field_size_limit():
        csv.field_size_limit(len(record))
    record = record.removesuffix("\n").replace("\n", " ")
    record = record.replace("\t", " ") if delimiter == " " else record
    return next(csv.reader([record], delimiter=delimiter, skipinitialspace=True), [])


def cells_in(record: str, delimiter: str) -> list[str]:
    """A quote that is never closed is a character like any other."""
    if record.count('"') % 2 and (stray := re.search(quote_patterns(delimiter)[0], record)):
        before, _, after = record[stray.end(1) :].partition('"')
        first, mark, rest = after.partition(delimiter)
        escaped = '"""' + first.rstrip("\n").replace('"', '""') + '"'
        record = record[: stray.end(1)] + before + escaped + mark + rest
    return trimmed(raw_cells(record, delimiter))


def _is_one_row(lines: Sequence[str], delimiter: str) -> bool:
    """Whether the quotes of the first line and the last enclose a cell, and not further rows."""
    opens, closes = quote_patterns(delimiter)
    if not (re.search(opens, lines[0]) and re.match(closes, lines[-1])):
        return False
    if len(lines) == 2 or len({line.count(delimiter) for line in lines}) > 1:
        return True
    rows = (cells_in(line.replace('"', ""), delimiter) for line in lines[1:])
    return not all(any(map(is_value, cells)) for cells in rows)


def rows_in(lines: Sequence[str], delimiter: str) -> Iterator[Row]:
    """Those that are not empty."""
    following = dict(itertools.pairwise(at for at, line in enumerate(lines) if line.count('"') % 2))
    start = 0
    while start < len(lines):
        stop = following.get(start, start) + 1
        if stop > start + 1 and not _is_one_row(lines[start:stop], delimiter):
            stop = start + 1
        if cells := cells_in("".join(lines[start:stop]), delimiter):
            yield start + 1, cells
        start = stop
