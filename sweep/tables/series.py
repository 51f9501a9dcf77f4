"""Tables whose rows follow each other in time: slots, or events."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from queuesweep.errors import counted
from queuesweep.tables import words
from queuesweep.tables.numerals import looks_numeric
from queuesweep.tables.sources import Reading
from queuesweep.tables.table import Table
from queuesweep.tables.times import Clock, Times


class Series(Table):
    """Its columns can have any names. With no header, they are called 1, 2, …"""

    def __init__(self, data: Any, reading: Reading) -> None:
        super().__init__(data, reading)
        self._notes: list[str] = []
        if self.layout.doubt:
            self.warn(self.header_row, self.layout.doubt)

    def note_columns(
        self, use: str, places: Sequence[int], remark: str = "", joiner: str = " + "
    ) -> None:
        names = joiner.join(repr(self.header[place] or place + 1) for place in places)
        self._notes.append(f"{use} from {'column ' * self.layout.numbered}{names}{remark}")

    def note_times(self, clock: Clock, times: Times) -> None:
        first, last = (
            clock.shown(times, int(at(times.nanoseconds))) for at in (np.argmin, np.argmax)
        )
        self.note_columns("times", clock.own, f", {first} to {last}")

    def account(self) -> str:
        """What was read, in a line from which a person sees a misreading."""
        return "; ".join([f"{counted(len(self), 'row')} of {self.label}", *self._notes])

    def holds_numbers(self, place: int) -> bool:
        cells = self.sample(place)
        return 2 * sum(map(looks_numeric, cells)) >= len(cells) > 0

    def holds_dates(self, place: int) -> bool:
        cells = self.sample(place)[:20]
        return 2 * sum(map(words.is_date, cells)) >= len(cells) > 0

    def is_clock(self, place: int) -> bool:
        """Whether a column says which slot a row is, as opposed to what happened in it."""
        name, cells = self.header[place], self.sample(place)
        if len(self.named) == 1:
            return self.holds_dates(place) or words.names_slots(name)
        if words.names_slots(name) or self.holds_dates(place):
            return True
        if not words.names_clock(name):
            return False
        if not self.holds_numbers(place):
            return True
        plain = (cell.replace(",", ".") for cell in cells)
        steps = np.diff([float(cell) for cell in plain if cell.replace(".", "", 1).isdecimal()])
        return bool((steps > 0).sum() >= 0.9 * len(steps) or (steps < 0).all())

    def value_columns(self) -> list[int]:
        """Those that are neither clocks nor remarks."""
        places = [p for p in self.named if not self.is_clock(p) and not self.is_chosen_by(p)]
        places = [place for place in places if len(places) == 1 or not self.skips_remarks(place)]
        if len(places) > 1 and places[0] == 0 and self.numbers_rows(0):
            self.warn(
                None, f"the column {self.header[0]!r} only numbers the rows, so it is left out"
            )
            return places[1:]
        return places

    def numbers_rows(self, place: int) -> bool:
        cells = self.sample(place)
        steps = np.diff([float(cell) for cell in cells if cell.isdecimal()])
        return len(steps) == len(cells) - 1 > 3 and steps.min() == steps.max() > 0
