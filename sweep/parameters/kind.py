"""What a kind of parameter must do.

A value passes through these forms, and its kind makes each from the one before:

    study file or record ── read ──────────────────┐
    file of cases ── read_column, then by_case ────┼─► value ── bind ──► field ──► kernel
    Python call ───────────────────────────────────┘     └───── write ─► record

A new kind is a subclass of `Kind`, or of `Nameable`, and a `Field` to go with it. The field gives
the kernel's argument for a block, and the hashes by which `--reuse` compares points.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

from numpy.typing import NDArray

from queuesweep.errors import InputError, shown
from queuesweep.grid.coordinates import Attributes, Grid
from queuesweep.grid.fields import Field
from queuesweep.parameters.records import ValueReader, ValueWriter

if TYPE_CHECKING:
    from queuesweep.tables.columns import CaseColumn


class Kind(ABC):
    """Only `allowed` and `bind` are required. The defaults suit values that are plain data."""

    # The keys of its tables that name a file. A study file is checked for garbled paths in them.
    path_keys: ClassVar[tuple[str, ...]] = ("file", "schedule")

    @property
    @abstractmethod
    def allowed(self) -> str:
        """Completes the sentence "It must be …"."""

    def refusal(self, name: str, value: Any) -> InputError:
        return InputError(f"{name} = {shown(value)} is not allowed: it must be {self.allowed}")

    @abstractmethod
    def bind(
        self, name: str, value: Any, grid: Grid, attrs: Attributes, earlier: dict[str, Field]
    ) -> Field:
        """Checks a value, adds its dimensions and coordinates to the grid, and returns its field.

        `attrs` describes the parameter's coordinate, and `earlier` has the fields bound so far.
        """

    @property
    def binds_last(self) -> bool:
        """Whether `bind` needs the field of another parameter in `earlier`."""
        return False

    def numbers(self, name: str, value: Any) -> dict[str, tuple[Any, Any]]:
        """The numbers in a value, which formulas can name and `find` can seek.

        Each name maps to the `Number` that is its kind, and to what the user gave for it.
        """
        return {}

    def read(self, name: str, data: Any, reader: ValueReader) -> Any:
        """The value that a Python call would give, from the data of a study file or a record."""
        return reader.axis(name, data)

    def write(self, name: str, value: Any, writer: ValueWriter) -> Any:
        """A checked value as plain data for the record, from which `read` must restore it."""
        return writer.plain(name, value)

    def read_column(self, name: str, column: CaseColumn, given: Any) -> NDArray[Any]:
        """The entries of this parameter's column in a file of cases.

        `given` is the value that the study gives the parameter besides, or None.
        """
        raise column.header_error(f"{name} cannot come from a column: it must be {self.allowed}")

    def by_case(self, entries: Any, given: Any) -> Any:
        """The parameter's value, from a `DataArray` of what `read_column` returned."""
        return entries

    def picks_from(self, given: Any) -> bool:
        """Whether a column would pick from `given`. If not, a study cannot have both."""
        return False

    @property
    def takes_words(self) -> bool:
        """Whether a column of words might be meant for it, and so is not just remarks."""
        return True

    def recognises(self, cells: list[str]) -> bool:
        """Whether the cells are clearly values of this kind, whatever their column is called."""
        return False
