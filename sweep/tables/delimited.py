"""Delimited text as a source. Arrow splits it, a block of lines at a time."""

import functools
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from queuesweep import limits
from queuesweep.tables.cells import STRAY, Batch, Flags, flags
from queuesweep.tables.layout import (
    SAMPLE_ROWS,
    Part,
    Recognise,
    Source,
    is_enough,
    layout_of_text,
)
from queuesweep.tables.quotes import QuoteFollower, Records
from queuesweep.tables.records import cells_in, raw_cells
from queuesweep.tables.shapes import characters_of, strings_of
from queuesweep.tables.text import TextFile

_BLOCK_ROWS = 2**17  # with fewer, threads spend their time handing over the GIL
_MOST_COMMENTS = 20 * SAMPLE_ROWS
Columns = dict[int, pa.Array]


class TextSource(Source):
    def __init__(self, text: TextFile, recognise: Recognise | None, decimal: str | None) -> None:
        self.text, self.label = text, text.file.label
        head: list[str] = []
        size = filled = 0
        for line in itertools.islice(text.lines(), limits.TITLE_ROWS + _MOST_COMMENTS):
            head.append(line)
            size += len(line)
            filled += not line.isspace() and not line.startswith("#")
            if is_enough(filled, size // 4):
                break
        self.is_empty = not "".join(head).strip(STRAY + "\n")
        self.layout = layout_of_text(head, recognise, decimal)
        self.delimiter, self.width = self.layout.delimiter, len(self.layout.header)
        self._block_bytes = min(max(_BLOCK_ROWS * size // max(len(head), 1), 2**16), 2**22)
        self._quotes = QuoteFollower(self.layout)

    def body(self, places: Sequence[int]) -> Iterator[Part]:
        row = self.layout.sample[0][0]
        skipped, rest = row - 1, b""
        blocks = itertools.chain(self.text.blocks(self._block_bytes), [None])
        for read, following in itertools.pairwise(blocks):
            *above, block = (read or b"").split(b"\n", skipped)
            skipped -= len(above)
            block = rest + block + b"\n" * (block[-1:] not in b"\n")
            end = self._quotes.end_of_rows(block) if following else len(block)
            block, rest = block[:end], block[end:]
            if lines := int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n"))):
                yield functools.partial(self._split, block, row, lines, places)
            row += lines

    def _split(self, block: bytes, first: int, lines: int, places: Sequence[int]) -> Batch:
        @functools.cache
        def records() -> Records:
            return self._quotes.records(block, first)

        def whole_row(row: int) -> list[str]:
            at = int(np.searchsorted(records().rows, row))
            return cells_in(records().texts[at].as_py(), self.delimiter)

        has_quotes = b'"' in block
        columns = None if self.delimiter == " " else self._parsed(block, places)
        count = -1 if columns is None else len(columns[places[0]])
        # Arrow says nothing of a quote that is still open at the end.
        is_closed = not block.count(b'"', block.rfind(b"\n", 0, -1) + 1) % 2
        if columns is not None and count == lines and is_closed:
            rows, odd, open_quotes = np.arange(first, first + lines), np.zeros(0, np.int64), []
        else:
            texts, rows, left_out, open_quotes = records()
            if columns is None or count != len(rows) or left_out.any():
                columns, left_out = self._ragged(texts, left_out, places, has_quotes)
            rows, odd = rows[~left_out], rows[left_out]
        if has_quotes or not block.isascii() or any(c.encode() in block for c in " \t\x1a\0"):
            columns = {place: _tidied(column, count < lines) for place, column in columns.items()}
        batch = Batch(columns, rows, whole_row, open_quotes)
        if has_quotes:  # Arrow does not see one that follows a space
            late = np.logical_or.reduce([flags(pc.starts_with(c, '"')) for c in columns.values()])
            batch, odd = batch.only(~late), np.concatenate([odd, rows[late]])
        return batch.with_rows([(row, whole_row(row)) for row in odd.tolist()], self.width)

    def _parsed(
        self, text: bytes, places: Sequence[int], ragged: list[int] | None = None
    ) -> Columns | None:
        """None if the rows differ in width, unless the indices of the odd ones go to `ragged`."""
        some = text[: 2**14].split(b"\n")[:-1][:9] or [text[: text.find(b"\n")]]
        widths = Counter(len(raw_cells(line.decode(), self.delimiter)) for line in some)
        width = max(widths, key=lambda cells: (cells >= self.width, widths[cells], -cells)) or 1
        surplus = range(self.width, width) if self.width in places else ()
        wanted = [str(place) for place in {*places, *surplus} if place < width] or ["0"]

        def note(row: pyarrow.csv.InvalidRow) -> str:
            assert ragged is not None
            ragged.append(row.number - 1)
            return "skip"

        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(text),
                pyarrow.csv.ReadOptions(
                    column_names=[str(place) for place in range(width)],
                    block_size=len(text) + 1,
                    use_threads=False,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter,
                    newlines_in_values=True,
                    invalid_row_handler=None if ragged is None else note,
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.string()),
                    include_columns=wanted,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        found = {
            int(name): column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
            for name, column in zip(wanted, table.columns, strict=True)
        }
        if len(surplus) > 1:
            found[self.width] = pc.binary_join_element_wise(*map(found.get, surplus), "")
        empty = strings_of(np.zeros(len(table) + 1, np.int32), b"")
        return {place: found.get(place, empty) for place in places}

    def _ragged(
        self, texts: pa.Array, left_out: Flags, places: Sequence[int], has_quotes: bool
    ) -> tuple[Columns, Flags]:
        """The cells of rows that may differ in width, and which rows are still to be split."""
        kept = texts.filter(~left_out) if left_out.any() else texts
        last = min(max(places) + 1, self.width)
        if self.delimiter == " ":
            kept = pc.ascii_trim_whitespace(kept)
            cells = pc.ascii_split_whitespace(kept, max_splits=last)
        else:
            cells = pc.split_pattern(pc.ascii_rtrim(kept, "\n"), self.delimiter, max_splits=last)
        starts, widths = cells.offsets.to_numpy()[:-1], cells.value_lengths().to_numpy()

        def column(place: int) -> pa.Array:
            return cells.values.take(pa.array(starts + place, mask=widths <= place)).fill_null("")

        # Quotes in the free text after the last column that is used need no parser.
        heads = range(max(places) + 1) if has_quotes else ()
        if not any(
            pc.any(pc.starts_with(pc.ascii_ltrim(column(p), " "), '"')).as_py() for p in heads
        ):
            columns = {place: column(place) for place in places}
            if self.width in places:
                columns[self.width] = pc.utf8_trim(columns[self.width], self.delimiter + STRAY)
            return columns, left_out
        if self.delimiter == " ":
            kept = pc.binary_join(pc.ascii_split_whitespace(kept), " ")
            kept = pc.binary_join_element_wise(kept, "", "\n")
        ragged: list[int] = []
        parsed = self._parsed(characters_of(kept).tobytes(), places, ragged)
        if parsed is None or len(parsed[places[0]]) + len(ragged) != len(kept):
            return Batch.of([], places, self.width).columns, np.ones(len(texts), bool)
        left_out = left_out.copy()
        left_out[np.flatnonzero(~left_out)[ragged]] = True
        return parsed, left_out


def _tidied(cells: pa.Array, has_breaks: bool) -> pa.Array:
    return pc.utf8_trim(pc.replace_substring(cells, "\n", " ") if has_breaks else cells, STRAY)
