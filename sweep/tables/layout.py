"""Finds the table in the first lines of a file: its delimiter, its header and its first row."""

import itertools
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from queuesweep import limits
from queuesweep.tables import words
from queuesweep.tables.cells import Batch, Row
from queuesweep.tables.numerals import looks_numeric
from queuesweep.tables.records import LONE, rows_in
from queuesweep.tables.words import is_date, is_value

SAMPLE_ROWS, _FEWEST_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 12, 2**16
# How many of a row's cells are names that the header should have.
Recognise = Callable[[list[str]], int]
# Gives some of the rows. Parts can be called in any order, on any thread.
Part = Callable[[], Batch]
# A log's first comma may be within its time, as in "09:00:00,250 INFO" and "Mar 16, 2026 9:00".
_COMMA_IN_TIME = re.compile(r"[^,]*(:\d\d,\d{3}[\s\]:]|[A-Za-z] \d\d?, \d{4} \d)")


@dataclass(frozen=True)
class TableLayout:
    header: list[str] = field(default_factory=list)
    header_row: int | None = None
    sample: list[Row] = field(default_factory=list)  # the first rows of the body
    delimiter: str = ""  # only text has one
    numbered: bool = False  # there is no header, and the columns are called 1, 2, …
    sideways: bool = False  # the body is one row, which stands for a column
    doubt: str = ""


class Source(ABC):
    """Where the rows of one table come from."""

    label: str
    layout: TableLayout
    is_empty = False

    @abstractmethod
    def body(self, places: Sequence[int]) -> Iterator[Part]:
        """Those columns of the rows from the sample's first on."""


def is_enough(rows: int, cells: int) -> bool:
    """Whether so many of the first rows must show the layout."""
    most = limits.TITLE_ROWS + SAMPLE_ROWS if cells <= _SAMPLE_CELLS else _FEWEST_SAMPLE_ROWS
    return rows >= most


def layout_of_text(
    lines: list[str], recognise: Recognise | None, decimal: str | None
) -> TableLayout:
    """The delimiter is the one that gives the soundest table."""
    found: list[tuple[tuple[float, ...], TableLayout]] = []
    for delimiter in (LONE, *",;\t| "):
        if delimiter != LONE and not any(delimiter in line for line in lines):
            continue
        # Spaces come last, but may be mixed with tabs.
        if delimiter == " " and any(
            fit[0] > 0.5 and len(other.header) > 1 and (other.header_row or other.delimiter != "\t")
            for fit, other in found
        ):
            continue
        rows = list(rows_in(lines, delimiter))
        if delimiter == " ":
            # Between spaces, a semicolon starts a comment too.
            rows = [(row, _rejoined(cells)) for row, cells in rows if cells[0][:1] != ";"]
        layout = _aligned(replace(layout_of_rows(rows, recognise), delimiter=delimiter))
        body = lines[layout.sample[0][0] - 1 :] if layout.sample else lines
        if _is_possible(layout, body, recognise is not None):
            found.append((_fit(layout, recognise is not None, decimal), layout))
    # No table is sound that takes most of the rows with dates for its title.
    dated = [sum(any(map(is_date, cells)) for _, cells in layout.sample) for _, layout in found]
    found = [pair for pair in found if 2 * len(pair[1].sample) >= max(dated)]
    return max(found, key=lambda candidate: candidate[0])[1] if found else TableLayout()


def _is_possible(layout: TableLayout, body: list[str], recognised: bool) -> bool:
    if not layout.header:
        return False
    if layout.delimiter == LONE:  # under "a,b", 1,5 is two cells
        return "," not in layout.header[0] or not all("," in line for line in body if line.strip())
    if layout.delimiter == "," and layout.numbered and _COMMA_IN_TIME.match(body[0]):
        return False
    if layout.delimiter == " " and len(layout.header) == 1 and not layout.sideways:
        return False
    text = "".join(body)
    return recognised or layout.delimiter in text or (layout.delimiter == " " and "\t" in text)


def _rejoined(cells: list[str]) -> list[str]:
    """Between spaces, "# Time (s)" is one name."""
    if any(map(is_value, cells)):
        return cells
    names: list[str] = []
    for cell in cells[1:] if cells[0] == "#" else cells:
        if names and re.fullmatch(r"[(\[][^\W\d].*[)\]]", cell) and names[-1][:1] not in "([":
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def _aligned(layout: TableLayout) -> TableLayout:
    """With each name above its own column, where the header has one cell more or fewer."""
    header = layout.header
    if layout.numbered or not layout.sample:
        return layout
    usual = layout.sample[0][1]
    if header and re.fullmatch(r"#\w+:?", header[0]) and len(header) == len(usual) + 1:  # #Fields:
        return replace(layout, header=header[1:])
    # Between spaces, one name may stand above a date and its time of day.
    for at in range(len(header) if layout.delimiter == " " and len(usual) > len(header) else 0):
        is_pair = (
            is_date(usual[at]) and is_date(usual[at + 1]) and is_date(" ".join(usual[at:][:2]))
        )
        if is_pair and not words.names_time(" ".join(header[at + 1 :][:1])):
            return replace(layout, header=[*header[: at + 1], "", *header[at + 1 :]])
    return layout


def _fit(layout: TableLayout, recognised: bool, decimal: str | None) -> tuple[float, ...]:
    width = len(layout.header)
    body = [cells for _, cells in layout.sample if not words.is_comment(cells, width)]
    if layout.sideways:
        return 1, bool(layout.header_row), False, 1, 2
    values = [[is_value(c) or words.is_missing(c) for c in cells[:50] if c] for cells in body]
    sound = 0.0
    for cells, found in zip(body, values, strict=True):
        if len(cells) == width if layout.delimiter == " " else len(cells) <= width:
            sound += recognised or any(found)
        elif not recognised and any(map(is_date, cells[:width])):
            sound += 0.9  # beside a date, free text can make a row as wide as it likes
    purity = sum(map(sum, values)) / max(sum(map(len, values)), 1)
    is_dated = layout.delimiter not in (LONE, " ") and _names_dates(layout.header, [*body, []][0])
    preference = width
    if layout.delimiter == LONE and not layout.header_row:
        # Dates have spaces in them, and loggers write 12:00:00,250.
        tails = {len(tail) for (cell,) in body for tail in re.findall(r",(\d+)$", cell)}
        dates = not any(looks_numeric(cell) for (cell,) in body)
        if decimal == "," or (dates and tails in (set(), {3}, {6}, {9})):
            preference = 10**9
    return sound / max(len(body), 1), bool(layout.header_row), is_dated, purity, preference


def layout_of_rows(rows: list[Row], recognise: Recognise | None) -> TableLayout:
    """With no `recognise`, the columns can have any names, or none."""
    rows = [row for row in rows if not re.fullmatch(r"sep=.?", row[1][0])]
    at = _recognised_header(rows, recognise) if recognise else _any_header(rows)
    if at is None:
        return TableLayout() if recognise or not _pattern(rows) else _without_header(rows)
    (number, header), sample = rows[at], rows[at + 1 :]
    while sample and (words.are_units(sample[0][1]) or words.is_comment(sample[0][1], len(header))):
        sample = sample[1:]
    doubt = ""
    if not recognise and at and rows[at - 1][0] == number - 1:
        above = rows[at - 1][1]
        if _groups_columns(above, header):
            header = _under_groups(above, header)
        elif len(above) == len(header) and all(map(str.isidentifier, above)):
            doubt = f"this row is read as the header, and the one above, {above[0]!r}, as a title"
    return TableLayout(header, number, sample, doubt=doubt)


def _groups_columns(above: list[str], header: list[str]) -> bool:
    """Whether a header has two rows, as when cells are merged above names that recur."""
    names = list(filter(None, header))
    is_incomplete = len(set(names)) < len(names) or (not header[0] and bool(above[0]))
    return is_incomplete and 1 < len(above) <= len(header) and not any(map(is_value, above))


def _under_groups(above: list[str], header: list[str]) -> list[str]:
    names, group, uses = [], "", Counter(header)
    for own, name in itertools.zip_longest(above, header, fillvalue=""):
        group = own or group
        names.append(f"{group} {name}".strip() if name and uses[name] > 1 else name or own)
    return names


def _recognised_header(rows: list[Row], recognise: Recognise) -> int | None:
    """The row with the most known names before the numbers start; of equals, the last."""
    best, most = None, (1, 0)
    for at, (_, cells) in enumerate(rows):
        if best is not None and any(map(looks_numeric, cells)):
            break
        if (merit := (recognise(cells), len(cells))) >= most:
            best, most = at, merit
    return best


def _pattern(rows: list[Row]) -> list[int]:
    """The columns that usually hold values."""
    valued = [
        cells
        for _, cells in rows
        if any(map(is_value, cells)) and not any(map(words.is_total, cells[:3]))
    ]
    later = valued[len(valued) // 2 :][:9][::-1]
    patterns = Counter(
        tuple(place for place, cell in enumerate(cells) if is_value(cell)) for cells in later
    )
    return list(max(patterns, key=lambda found: (patterns[found], len(found)), default=()))


def _first_data(rows: list[Row], pattern: list[int], after: int = -1) -> int:
    for at, (_, cells) in enumerate(rows):
        if at > after and len(cells) > pattern[-1] and all(is_value(cells[p]) for p in pattern):
            return at
    return len(rows)


def _any_header(rows: list[Row]) -> int | None:
    """The row above the values that is most like a header; of equals, the last."""
    if not (pattern := _pattern(rows)):
        return 0 if 0 < len(rows) <= limits.TITLE_ROWS else None
    wide = [at for at, (_, cells) in enumerate(rows) if len(cells) > pattern[-1]]
    start = _first_data(rows, pattern)
    last = rows[wide[-1]][1]
    if dated := [place for place in pattern if is_date(last[place])]:
        # A row with a date where the last has it is data, but for a title above a plain header.
        starts = [at for at in wide if is_date(rows[at][1][dated[0]])][:3]
        headers = (at for at in starts if at and _is_plain_header(rows[at - 1][1], rows[at][1]))
        start = next(headers, starts[0])
        wide = [at for at in wide if len(rows[at][1]) > 1 or len(last) == 1]
    elif pattern[0]:  # beside labels, a row such as "Interval,5" or "day,1,2" looks like data
        clocks = (at for at in wide if words.names_clock(rows[at][1][0]))
        if (clock := next(clocks, None)) is not None and not _is_labelled_data(rows, clock):
            start = _first_data(rows, pattern, clock)
    merits = []
    for at in wide:
        cells = rows[at][1]
        if at >= start or all(map(words.is_missing, cells)):
            continue
        if any(map(is_value, cells)):  # the columns may be numbered
            is_index = not cells[0] and rows[at + 1 :] and rows[at + 1][1][0] in ("0", "1")
            if not is_index and (words.is_missing(cells[0]) or is_value(cells[0])):
                continue
            if pattern[0] and not words.names_clock(cells[0]):
                continue
        below_name = at and len(rows[at - 1][1]) == 1 and rows[at - 1][1][0].isidentifier()
        if below_name and len(cells) == 1 and any(map(looks_numeric, cells[0].split())):
            continue  # such as "about 3"
        merits.append((*_merit(cells), at))
    return max(merits)[-1] if merits else _header_above_dates(rows)


def _header_above_dates(rows: list[Row]) -> int | None:
    """For rows that have more cells than their header."""
    start = next((at for at, (_, cells) in enumerate(rows) if any(map(is_date, cells))), 0)
    return start - 1 if start and _is_plain_header(rows[start - 1][1], rows[start][1]) else None


def _is_plain_header(names: list[str], below: list[str]) -> bool:
    return not any(map(is_value, names)) and _names_dates(names, below)


def _names_dates(names: list[str], cells: list[str]) -> bool:
    """Whether a name such as "time" stands above a date."""
    return any(words.names_time(n) and is_date(c) for n, c in zip(names, cells, strict=False))


def _is_labelled_data(rows: list[Row], at: int) -> bool:
    """Whether a row that starts like a header is one of many, as with "slot 1" and "slot 2"."""
    return any(words.names_clock(cells[0]) and is_value(cells[-1]) for _, cells in rows[at + 1 :])


def _merit(cells: list[str]) -> tuple[bool, ...]:
    garbled = any(
        cell and (words.is_missing(cell) or re.match(r"[-<>~]?\d", cell)) for cell in cells
    )
    return (
        not any(map(is_value, cells)),
        not words.are_units(cells),
        not garbled or words.names_clock(cells[0]),
        not cells[0].startswith("#"),
        len(cells) > 1 and any(map(words.names_clock, cells[:3])),
    )


def _without_header(rows: list[Row]) -> TableLayout:
    start = next(
        at
        for at, (_, cells) in enumerate(rows)
        if any(is_value(cell) or (cell and words.is_missing(cell)) for cell in cells)
    )
    (number, above), sample = rows[start - 1] if start else (0, []), rows[start:]
    row, first = sample[0]
    if len(sample) == 1 and len(first) > 2 and all(map(looks_numeric, first[1:3])):
        is_named = not is_value(first[0]) and not words.is_missing(first[0])
        column = [(row, [cell]) for cell in first[is_named:]]
        if len(above) == 1 and looks_numeric(first[0]):
            return TableLayout(above, number, column, sideways=True)
        header = first[:1] if is_named else ["1"]
        return TableLayout(header, None, column, numbered=not is_named, sideways=True)
    width = max(len(cells) * (not words.is_comment(cells, 1)) for _, cells in sample)
    used = {place for _, cells in sample for place, cell in enumerate(cells) if cell}
    header = [str(place + 1) if place in used else "" for place in range(width)]
    return TableLayout(header, None, sample, numbered=True)
