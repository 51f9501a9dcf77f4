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
from queuesweep.kernels.machinery.arrays import Flags
from queuesweep.tables.cells import STRAY, Batch, OpenQuote, flags
from queuesweep.tables.layout import (
    SAMPLE_ROWS,
    Part,
    Recognise,
    Source,
    is_enough,
    layout_of_text,
)
from queuesweep.tables.quotes import QuoteFollower, Records
from queuesweep.tables.records import LONE, cells_in, raw_cells
from queuesweep.tables.shapes import characters_of, strings_of
from queuesweep.tables.text import TextFile

_BLOCK_ROWS = 2**18  # with fewer, threads spend their time handing over the GIL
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
        self._has_strays = False  # if a block had, the next is mended before Arrow tries it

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
        open_quotes: list[OpenQuote] = []
        # Spaces come in runs, and a single column needs no splitting.
        is_ragged = self.delimiter in (" ", LONE)
        columns = None
        if not is_ragged and not (has_quotes and self._has_strays):
            columns = self._parsed(block, places)
            is_ragged = columns is None
        count = -1 if columns is None else len(columns[places[0]])
        # Arrow says nothing of a quote that is still open at the end.
        is_closed = not block.count(b'"', block.rfind(b"\n", 0, -1) + 1) % 2
        rows, odd = np.arange(first, first + lines), np.zeros(0, np.int64)
        if columns is None or count < lines or not is_closed:
            texts, rows, open_quotes = records()
            self._has_strays = bool(open_quotes) and not is_ragged
            if columns is None or count != len(rows) or open_quotes:
                columns, ragged = self._cut(texts, places, has_quotes, is_ragged=is_ragged)
                if len(ragged):
                    rows, odd = np.delete(rows, ragged), rows[ragged]
        columns = {place: _tidied(column) for place, column in columns.items()}
        batch = Batch(columns, rows, whole_row, open_quotes)
        if has_quotes:  # Arrow does not see one that follows a space
            late = np.logical_or.reduce(list(map(_quoted, columns.values())))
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
                    newlines_in_values=b'"' in text,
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
        empty = _blanks(len(table))
        return {place: found.get(place, empty) for place in places}

    def _cut(
        self, texts: pa.Array, places: Sequence[int], has_quotes: bool, *, is_ragged: bool
    ) -> tuple[Columns, list[int]]:
        """The cells of rows that may differ in width, and the indices of rows that it left out."""
        if is_ragged:
            heads = self._unquoted(texts, range(max(places) + 1) if has_quotes else places)
            # Quotes in the free text after the last column that is used need no parser.
            if not has_quotes or not any(_quoted(_tidied(head)).any() for head in heads.values()):
                return {place: heads[place] for place in places}, []
        if self.delimiter == " ":
            words = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(texts))
            texts = pc.binary_join_element_wise(pc.binary_join(words, " "), "", "\n")
        ragged: list[int] = []
        parsed = self._parsed(characters_of(texts).tobytes(), places, ragged)
        if parsed is None or len(parsed[places[0]]) + len(ragged) != len(texts):
            return Batch.of([], places, self.width).columns, list(range(len(texts)))
        return parsed, ragged

    def _unquoted(self, texts: pa.Array, places: Sequence[int]) -> Columns:
        """As if quotes meant nothing. A row can then have any width."""
        if self.delimiter == LONE:
            lines = pc.ascii_rtrim(texts, "\n")
            return {place: _blanks(len(texts)) if place else lines for place in places}
        most = min(max(places) + 1, self.width)
        if self.delimiter == " ":
            cells = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(texts), max_splits=most)
        else:
            texts = pc.ascii_rtrim(texts, "\n" + self.delimiter)
            cells = pc.split_pattern(texts, self.delimiter, max_splits=most)
        starts, widths = cells.offsets.to_numpy()[:-1], cells.value_lengths().to_numpy()
        return {
            place: cells.values.take(pa.array(starts + place, mask=widths <= place)).fill_null("")
            for place in places
        }


def _blanks(count: int) -> pa.Array:
    return strings_of(np.zeros(count + 1, np.int32), b"")


def _quoted(cells: pa.Array) -> Flags:
    return flags(pc.starts_with(cells, '"'))


def _tidied(cells: pa.Array) -> pa.Array:
    # As signed bytes, all that could be stray is a space or less. Most columns have none of it.
    characters = characters_of(cells).view(np.int8)
    if (least := characters.min(initial=127)) > ord(" "):
        return cells
    if least < ord(" "):
        return pc.utf8_trim(pc.replace_substring(cells, "\n", " "), STRAY)
    return pc.ascii_trim(cells, " ")
