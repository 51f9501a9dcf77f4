"""Numbers as spreadsheets write them, in either decimal convention."""

import functools
import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from queuesweep.kernels.machinery.arrays import Flags, Floats, Integers
from queuesweep.tables.cells import Cells
from queuesweep.tables.shapes import CellShape, strings_of

BILLION = 10**9
_PLAIN = re.compile(
    r"[-+]?(?=[.,]?\d)(?P<whole>\d*)((?P<mark>[.,])(?P<fraction>\d*))?"
    r"([eE](?P<sign>[-+]?)(?P<exponent>\d{1,9}))?",
    re.ASCII,
)
_GROUPED = re.compile(
    r"[-+]?(?P<whole>[1-9]\d{0,2}(?P<group>[.,' ’_])(\d\d(?P=group))*\d{3}((?P=group)\d{3})*)"
    r"((?!(?P=group))(?P<mark>[.,])(?P<fraction>\d*))?",
    re.ASCII,
)
_INFINITY = re.compile(r"\+?inf(inity)?", re.IGNORECASE)
_TYPOGRAPHY = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "∞": "inf"})
_MAYBE_GROUPED = re.compile(r"\D?\d{1,3}(\D\d\d)*\D\d{3}(?!\d)")
OTHER_MARK = {".": ",", ",": "."}
_NAME = {".": "point", ",": "comma"}
# Gives the file's decimal mark, for cells that have the given mark but do not show what it is.
DecideMark = Callable[[CellShape, str], str]


class Spelling(NamedTuple):
    """A number is its first `digits` digits, with the point after `point` of them."""

    digits: int
    point: int
    negative: bool = False
    percent: bool = False
    shows: str = ""  # the decimal mark that it must have
    open_mark: str = ""  # as in 1,234, which is read as a decimal here
    exponent: int = 0  # the count of its digits, with its sign


INFINITE = Spelling(0, 0)


@functools.lru_cache(2**12)
def spelling_of(cell: str) -> Spelling | None:
    text = cell if cell.isascii() else cell.translate(_TYPOGRAPHY)
    percent, negative = text.endswith("%"), text.startswith("-")
    text = text.removesuffix("%").rstrip()
    if grouped := _GROUPED.fullmatch(text):
        group, mark = grouped["group"], grouped["mark"]
        whole = len(grouped["whole"].replace(group, ""))
        if mark or group not in OTHER_MARK or text.count(group) > 1:
            digits, shows = (
                whole + len(grouped["fraction"] or ""),
                mark or OTHER_MARK.get(group, ""),
            )
            return Spelling(digits, whole - 2 * percent, negative, percent, shows)
        if not percent:
            return Spelling(whole, whole - 3, negative, open_mark=group)
    if plain := _PLAIN.fullmatch(text):
        whole = len(plain["whole"])
        return Spelling(
            whole + len(plain["fraction"] or ""),
            whole - 2 * percent,
            negative,
            percent,
            plain["mark"] or "",
            exponent=len(plain["exponent"] or "") * (-1 if plain["sign"] == "-" else 1),
        )
    return INFINITE if _INFINITY.fullmatch(text) else None


def looks_numeric(cell: str) -> bool:
    return (cell.isascii() and cell.isdigit()) or spelling_of(cell) is not None


def spellings(cells: Cells) -> Iterator[tuple[CellShape, Spelling | None]]:
    for shape in cells.shapes:
        # 0,125 has the shape of 1,125, but cannot be in thousands.
        parts = shape.split(shape.number(0, 1) > 0) if _MAYBE_GROUPED.match(shape.text) else [shape]
        yield from ((part, spelling_of(part.text)) for part in parts)


class Convention:
    """A file's decimal mark, as far as its cells have shown it. `1,234` alone does not."""

    def __init__(self, stated: str | None) -> None:
        self.mark, self.shown_by = stated, f"decimal = {stated!r}"

    def notice(self, mark: str, cell: str) -> None:
        if self.mark is None:
            self.mark, self.shown_by = mark, repr(cell)
        elif self.mark != mark:
            raise ValueError(
                f"{cell!r} needs a decimal {_NAME[mark]}, but {self.shown_by} has a decimal "
                f"{_NAME[self.mark]}"
            )

    def numerals(
        self, cells: Cells, decide_mark: DecideMark
    ) -> Iterator[tuple[CellShape, Spelling]]:
        """The cells that are not empty, each with its point in the right place."""
        for shape, spelling in spellings(cells):
            spelling = INFINITE if shape.text.casefold() == "all" else spelling
            if spelling is None and cells.typed and shape.text == "nan":  # which is empty
                continue
            if spelling is None:
                cells.refuse(shape.where, "is not a number")
                continue
            try:
                known = "." * cells.has_points
                if spelling.shows not in ("", known):
                    self.notice(spelling.shows, shape.text)
                mark = spelling.open_mark
                if mark not in ("", known) and mark != (self.mark or decide_mark(shape, mark)):
                    spelling = spelling._replace(point=spelling.digits)
            except ValueError as error:
                raise cells.error(shape.where[0], str(error)) from None
            if not spelling.exponent:
                yield shape, spelling
                continue
            digits = spelling.digits, spelling.digits + abs(spelling.exponent)
            for part in shape.split(shape.number(*digits)):
                shift = int(part.number(*digits)[0]) * (1 if spelling.exponent > 0 else -1)
                yield part, spelling._replace(point=spelling.point + shift)


def nearest_doubles(shape: CellShape, spelling: Spelling) -> Floats:
    if spelling is INFINITE:
        return np.full(len(shape.where), math.inf)
    values: Floats
    power = spelling.point - spelling.digits
    if spelling.digits <= 15 and abs(power) <= 22:
        # Both operands are exact, so the result is rounded once.
        whole = shape.number(0, spelling.digits).astype(np.float64)
        values = whole * 10.0**power if power > 0 else whole / 10.0**-power
    else:
        suffix = np.frombuffer(f"e{power}".encode(), np.uint8)
        text = np.empty((len(shape.where), spelling.digits + len(suffix)), np.uint8)
        text[:, : spelling.digits] = shape.characters[:, shape.digit_places[: spelling.digits]]
        text[:, spelling.digits :] = suffix
        starts = np.arange(len(text) + 1) * text.shape[1]
        values = strings_of(starts, text).cast(pa.float64()).to_numpy()
    return -values if spelling.negative else values


def exceeds(shape: CellShape, spelling: Spelling, bound: float) -> Flags:
    """Whether each number is larger than that, with or without its sign."""
    leading = math.inf if spelling is INFINITE else shape.largest_first_digit() + 1
    if math.log10(leading) + spelling.point - 1 <= math.log10(bound):
        return np.zeros(len(shape.where), bool)
    return np.abs(nearest_doubles(shape, spelling)) > bound


def fixed_point(
    shape: CellShape, spelling: Spelling, scale: int
) -> tuple[Integers, Integers | None]:
    """The numbers times `scale`: their floors, and the billionths left over, if there are any."""
    factor = int(str(scale).rstrip("0"))
    point = spelling.point + len(str(scale)) - len(str(factor))

    def field(first: int, stop: int) -> Integers:
        last = min(stop, spelling.digits)  # an exponent's digits may follow
        found = shape.number(first, last)
        if max(first, 0) < last < stop:
            found *= 10 ** (stop - last)
        return found

    wholes = field(point - 19, point)
    sign = -1 if spelling.negative else 1
    if sign * factor != 1:
        wholes *= sign * factor
    if point >= spelling.digits:
        return wholes, None
    billionths = field(point, point + 9)
    if sign * factor == 1:
        return wholes, billionths
    carry, billionths = np.divmod(billionths * (sign * factor), BILLION)
    return wholes + carry, billionths
