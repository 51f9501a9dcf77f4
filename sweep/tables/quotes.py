"""Tells the quotes of a cell with several lines from stray ones, which must swallow no rows."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from queuesweep.kernels.machinery.arrays import Flags, Integers
from queuesweep.tables.cells import OpenQuote, flags
from queuesweep.tables.layout import TableLayout
from queuesweep.tables.records import cells_in, quote_patterns
from queuesweep.tables.shapes import strings_of
from queuesweep.tables.words import is_date, is_value

_MOST_LINES_CARRIED = 1000


class Records(NamedTuple):
    """The text of each row that is not empty. A stray quote has become an apostrophe."""

    texts: pa.Array
    rows: Integers
    open_quotes: list[OpenQuote]


def _matching(lines: pa.Array, which: Integers, pattern: str) -> Flags:
    return flags(pc.match_substring_regex(lines.take(which), pattern))


def _within(starts: Integers, stops: Integers, count: int) -> Flags:
    """Whether each of `count` lines is in one of some ranges."""
    steps = np.zeros(count + 1, np.int8)
    steps[starts] += 1
    steps[stops] -= 1
    return np.cumsum(steps[:-1], dtype=np.int8) > 0


class QuoteFollower:
    def __init__(self, layout: TableLayout) -> None:
        self.delimiter, self.width = layout.delimiter, len(layout.header)
        self.opens, self.closes = quote_patterns(self.delimiter or ",")
        # A line is taken for a row if it has a date, or else a number, where the rows have theirs.
        usual = layout.sample[0][1] if layout.sample else []
        self._is_anchor = is_date if any(map(is_date, usual)) else is_value
        self._anchor = next((at for at, cell in enumerate(usual) if self._is_anchor(cell)), None)

    def _is_like_a_row(self, line: str) -> bool:
        cells = cells_in(line.replace('"', "") if line.count('"') % 2 else line, self.delimiter)
        if self._anchor is None:
            return len(cells) >= self.width
        is_full = self._is_anchor is is_date or line.count(self.delimiter) >= self.width - 1
        return is_full and len(cells) > self._anchor and self._is_anchor(cells[self._anchor])

    def end_of_rows(self, block: bytes) -> int:
        """Where a block can be cut without cutting a quoted cell: before a row near its end."""
        end = len(block)
        for _ in range(_MOST_LINES_CARRIED if b'"' in block else 0):
            start = block.rfind(b"\n", 0, end - 1) + 1
            line = block[start:end].decode()
            is_an_end = line.count('"') % 2 and re.match(self.closes, line)
            if not start or (self._is_like_a_row(line) and not is_an_end):
                return start
            end = start
        return len(block)

    def records(self, block: bytes, first: int) -> Records:
        """Those of whole lines, of which the first has that number."""
        characters = np.frombuffer(block, np.uint8)
        starts = np.append(0, np.flatnonzero(characters == ord("\n")) + 1)
        lines = np.arange(len(starts))
        open_quotes: list[OpenQuote] = []
        if b'"' in block:
            quoted = np.searchsorted(starts, np.flatnonzero(characters == ord('"')), "right") - 1
            odd = np.flatnonzero(np.bincount(quoted) & 1)
            spans, strays, open_quotes = self._pair(strings_of(starts, block), odd, first)
            lines = np.flatnonzero(~_within(spans[::2] + 1, spans[1::2] + 1, len(starts)))
            characters = characters.copy() if strays else characters
            for line in strays:
                stray = re.search(self.opens.encode(), block[starts[line] : starts[line + 1]])
                assert stray
                characters[block.index(b'"', starts[line] + stray.start())] = ord("'")
        starts, lines = starts[lines] if len(lines) < len(starts) else starts, lines[:-1]
        texts = strings_of(starts, characters)
        if not (filled := np.diff(starts) > 1).all():
            texts, lines = texts.filter(filled), lines[filled]
        return Records(texts, lines + first, open_quotes)

    def _pair(
        self, lines: pa.Array, odd: Integers, first: int
    ) -> tuple[Integers, list[int], list[OpenQuote]]:
        """Goes through the lines that have an odd number of quotes.

        Returns the first and the last line of each row with several, one after the other; the lines
        with a stray quote; and the quotes to report.
        """
        opens = _matching(lines, odd[::2], self.opens)
        if not len(odd) % 2 and opens.all() and self._are_plain(lines, odd[::2], odd[1::2]).all():
            return odd, [], []
        is_closed = np.append(_matching(lines, odd[1:], self.closes), False)
        is_plain, pairs = is_closed.copy(), np.flatnonzero(is_closed)
        is_plain[pairs] = self._are_plain(lines, odd[pairs], odd[pairs + 1])
        spans: list[int] = []
        strays, reported = [], []
        for at in np.flatnonzero(_matching(lines, odd, self.opens)):
            start, is_one, warning = int(odd[at]), is_closed[at], ""
            if spans and spans[-1] == start:
                continue
            if is_one and not is_plain[at]:
                is_one, warning = self._judge(lines[start : odd[at + 1] + 1].to_pylist())
            if is_one:
                spans += start, odd[at + 1]
            else:
                strays.append(start)
            if (warning or not is_one) and not (line := lines[start].as_py()).startswith("#"):
                place = len(cells_in(re.sub(self.opens, r"\1.", line), self.delimiter)) - 1
                reported.append(OpenQuote(first + start, place, warning))
        return np.array(spans, np.int64), strays, reported

    def _are_plain(self, lines: pa.Array, firsts: Integers, lasts: Integers) -> Flags:
        """If at most one of its lines could be a row, a span needs no closer look."""
        sign = r"\d[-:/.]\d" if self._is_anchor is is_date else r"\d" * (self._anchor is not None)
        inside = np.flatnonzero(_within(firsts, lasts + 1, len(lines)))
        likely = inside[_matching(lines, inside, sign)]
        return np.searchsorted(likely, lasts, "right") - np.searchsorted(likely, firsts) < 2

    def _judge(self, lines: list[str]) -> tuple[bool, str]:
        """Whether lines between two quotes are one row, and a warning if that is in doubt."""
        lines = [line for line in lines if not line.isspace()]
        alike = sum(map(self._is_like_a_row, lines))
        if alike < 2 or 2 * alike <= len(lines):
            return True, ""
        if self.delimiter == " ":  # a log's messages are not quoted
            return False, ""
        is_one = alike < len(lines) or len(lines) == 2
        return is_one, (
            f"the {len(lines)} lines from here on are between two quotes, but look like rows; "
            f"they are read as {'one row' if is_one else 'rows'}"
        )
