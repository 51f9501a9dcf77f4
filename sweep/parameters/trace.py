"""Traces: recorded counts, one for each slot. A parameter that is a process can take one."""

import datetime
import functools
import logging
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import xxhash

from queuesweep import limits
from queuesweep.errors import InputError, counted, shown
from queuesweep.grid.fields import Field
from queuesweep.grid.hashes import Hashes, hash_bytes
from queuesweep.grid.sources import WHOLE, Block
from queuesweep.kernels.machinery.arrays import Integers
from queuesweep.kernels.machinery.processes import Recorded
from queuesweep.parameters.choice import FLAG
from queuesweep.parameters.number import Number
from queuesweep.parameters.recordings import StoredRecording, origin_of, reduced, restored
from queuesweep.parameters.records import TableSchema, ValueReader, ValueWriter

_log = logging.getLogger("queuesweep")
_SIZE = Number(1e-9, text="a number above 0")
_ALLOWED = f"a whole number from 0 to {limits.CAPACITY:,}"


class Trace:
    """The count in each slot, as recorded: customers that arrived, or that could be served.

    The model `replay` takes a trace as its `arrivals` or its `capacity`, and `fit` makes a process
    of one for the exact models. `len(trace)` is the number of slots. One that was read from a
    table shows its rows, the columns used, and its first and last time when it is printed.

    Parameters
    ----------
    counts : array-like of int
        A whole number, 0 or more, for each slot. There must be at least one.
    origin : mapping, optional
        The table that reads these counts in a study file, such as
        ``{"trace": "link.csv", "slot": "1ms"}``. `read_trace` fills it in. A result that has no
        room for the counts keeps this, so that a rerun can read them again.

    Attributes
    ----------
    counts : numpy.ndarray
        The counts, as a read-only array of 64-bit integers.
    origin : dict
        As given, or empty.
    mean : float
        The mean count in a slot.

    Raises
    ------
    InputError
        If `counts` is not a flat list of such numbers.

    Examples
    --------
    >>> import queuesweep as qs
    >>> trace = qs.Trace([3, 0, 2, 4])
    >>> len(trace), trace.mean
    (4, 2.25)
    >>> qs.solve("replay", arrivals=trace, capacity=1, N=2, measures=["lost"]).lost.item()
    3.0
    """

    _NOUN: ClassVar = "trace"
    _FILES: ClassVar = "trace"
    _VALUES: ClassVar = "counts"

    def __init__(self, counts: Any, *, origin: Mapping[str, Any] | None = None) -> None:
        self.counts = _checked(counts)
        self.counts.flags.writeable = False
        self.origin = dict(origin or {})
        self._account = ""

    def __len__(self) -> int:
        return len(self.counts)

    def __repr__(self) -> str:
        account = f": {self._account}" if self._account else ""
        return f"<Trace of {counted(len(self), 'slot')}, mean {self.mean:.6g}{account}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self)

    @property
    def mean(self) -> float:
        """The mean count in a slot."""
        return self._total / len(self)

    @functools.cached_property
    def _total(self) -> int:
        return int(self.counts.sum())

    @functools.cached_property
    def _checksum(self) -> str:
        return xxhash.xxh3_128_hexdigest(self.counts.astype("<i8", copy=False).data)

    @functools.cached_property
    def _packed(self) -> bytes:
        """A byte for the width of a count, then the counts, little-endian, through zlib."""
        narrow = np.min_scalar_type(self.counts.max()).newbyteorder("<")
        # Counts have runs of one value, but few longer patterns. Searching for patterns would take
        # most of the time, so only runs are encoded.
        stream = zlib.compressobj(strategy=zlib.Z_RLE)
        data = stream.compress(self.counts.astype(narrow).data) + stream.flush()
        return bytes([narrow.itemsize]) + data

    @property
    def _packed_size(self) -> int:
        return len(self._packed)

    @classmethod
    def _unpacked(cls, packed: bytes, origin: Mapping[str, Any]) -> Self:
        width, stream = packed[0], zlib.decompressobj()
        data = stream.decompress(packed[1:], min(width, 4) * limits.TRACE_SLOTS)
        if width not in (1, 2, 4) or not stream.eof:
            raise ValueError("not a packed trace")
        return cls(np.frombuffer(data, f"<u{width}"), origin=origin)


def _checked(counts: Any) -> Integers:
    if isinstance(counts, Trace):
        return counts.counts
    is_list = hasattr(counts, "__len__") and getattr(counts, "ndim", 1) == 1
    if not is_list or isinstance(counts, str | bytes | Mapping) or not len(counts):
        advice = "; read_trace reads a file" if isinstance(counts, str) else ""
        raise InputError(
            f"counts = {shown(counts)} is not allowed: "
            f"a Trace takes a flat list with a count for each slot, at least one{advice}"
        )
    if len(counts) > limits.TRACE_SLOTS:
        raise InputError(f"the trace has {len(counts):,} slots: it can have {limits.TRACE_SLOTS:,}")
    if np.ma.is_masked(counts):
        counts = np.ma.filled(counts.astype(np.float64), np.nan)
    try:
        values = np.asarray(counts)
        values = values.astype(np.float64) if values.dtype.kind == "O" else values
    except (ValueError, TypeError, OverflowError):
        values = np.array("")
    if values.dtype.kind not in "biuf" or values.ndim != 1:
        raise InputError(f"counts = {shown(counts)} is not allowed: each must be {_ALLOWED}")
    fine = (values >= 0) & (values <= np.float64(limits.CAPACITY))
    if values.dtype.kind == "f":
        fine &= values == np.rint(values)
    if not fine.all():
        slot = int(fine.argmin())
        raise InputError(
            f"slot {slot:,} of the trace has the count {shown(values[slot])}: it must be {_ALLOWED}"
        )
    return values.astype(np.int64)


def read_trace(
    file: Any,
    slot: str | datetime.timedelta | None = None,
    *,
    time: str | int | Sequence[str | int] | None = None,
    count: str | int | None = None,
    unit: str | None = None,
    gaps: bool = False,
    size: float | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    where: Mapping[str, Any] | None = None,
    missing: str | None = None,
) -> Trace:
    """Read the count in each slot, from a file with a row for each slot or for each event.

    Events may be in any order. The first opens slot 0, and the slot of the last ends the trace.
    A time on the edge between two slots belongs to the later one.

    Parameters
    ----------
    file : str, path-like, open file, list, DataFrame, Series or array
        Delimited text, JSON Lines, Parquet or a workbook, which may be compressed. A list or a
        pattern such as "day*.csv" joins several files, and "-" is standard input.
    slot : str or datetime.timedelta, optional
        The length of a slot, such as "1ms" or "5min". With it, each row is an event. Without it,
        each row is a slot, and `time`, `unit`, `gaps` and `dayfirst` cannot be given.
    time : str or int, or a list of them, optional
        The column of times. By default it is the only column, or the only one with dates or with
        a name like "time". Any date, time of day, AM or PM, or offset that it lacks is taken from
        another column, if there is no doubt which. A list names exactly the columns to use. If the
        file has no header, its columns are called 1, 2, …
    count : str or int, optional
        The column of counts, if there are several. Without it, an event counts 1.
    unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
        The unit of times that are plain numbers. A spreadsheet's serial dates are in "d".
    gaps : bool, default False
        Whether the times are those between one event and the next.
    size : float, optional
        The amount, such as a number of bytes, that makes one customer. Remainders are carried
        forward.
    dayfirst : bool, optional
        Whether 01/02/2026 is in February, if no other date in the file shows it.
    sheet : str or int, optional
        The name of a workbook's sheet. By default it is the first that has a table.
    encoding : str, optional
        The code page of text that is not Unicode, such as "cp1250".
    decimal : {".", ","}, optional
        The decimal mark, if the file does not show which it uses.
    where : mapping, optional
        Chooses the rows in which each column named has that value, or one of a list of values.
    missing : {"error", "skip", "zero"}, optional
        What an empty or unreadable cell means. By default it is an error, unless the counts of a
        file with a row for each slot just end there. Skipping gives one warning, with a count.

    Returns
    -------
    Trace
        The counts, with the file and these options as their `origin`.

    Raises
    ------
    InputError
        If the file cannot be read, or could be read in more than one way. The message says where
        the fault is, or which argument would remove the doubt.

    Examples
    --------
    >>> import queuesweep as qs
    >>> with open("packets.csv", "w") as file:
    ...     print("time,bytes", "0,1500", "300,1000", "380,2200", sep="\\n", file=file)
    >>> qs.read_trace("packets.csv", "100ms", unit="ms").counts.tolist()
    [1, 0, 0, 2]
    >>> qs.read_trace("packets.csv", "100ms", unit="ms", count="bytes", size=500).counts.tolist()
    [3, 0, 0, 6]
    """
    # The table reader is slow to import, and most studies have no files.
    from queuesweep.tables.clocks import Timing
    from queuesweep.tables.durations import DAY, slot_length, spelled, unit_length
    from queuesweep.tables.series import Series
    from queuesweep.tables.sources import Reading
    from queuesweep.tables.traces import counts_in

    length = None if slot is None else slot_length(slot)
    gaps = bool(FLAG.index("gaps", gaps))
    dayfirst = None if dayfirst is None else bool(FLAG.index("dayfirst", dayfirst))
    size = None if size is None else _SIZE.single("size", size)
    of_events = {"time": time, "unit": unit, "gaps": gaps or None, "dayfirst": dayfirst}
    for name, value in of_events.items():
        if value is not None and length is None:
            raise InputError(f'{name} is for a file of events: give slot too, as in slot = "1ms"')
    scale = None if unit is None else unit_length(unit)

    reading = Reading(sheet, encoding, decimal, where, missing)
    table = Series(file, reading)
    timing = Timing(time, scale, dayfirst, gaps, by_day=not (length or 0) % DAY)
    counts = counts_in(table, length, timing, count, size)
    options = {"slot": length and spelled(length), **of_events, "count": count, "size": size}
    trace = Trace(counts, origin=origin_of("trace", table.paths, options | vars(reading)))
    trace._account = table.account()
    _log.info("Read %s.", trace._account)
    return trace


class TraceField(Field):
    """A trace, which is the same everywhere in the grid."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace

    def argument(self, block: Block, over: Sequence[str]) -> Recorded:
        return Recorded(self.trace.counts)

    def peak(self, block: Block = WHOLE) -> float:
        return len(self.trace)

    def hashed(self, argument: Recorded) -> Hashes:
        return hash_bytes(np.ascontiguousarray(argument.counts, np.int64).data)


class ReadingSchema(TableSchema):
    """The options of `read_trace`, as the keys of a table."""

    slot: str | None = None
    time: str | int | list[str | int] | None = None
    count: str | int | None = None
    unit: str | None = None
    gaps: bool = False
    size: int | float | None = None
    dayfirst: bool | None = None

    def read(self, files: list[Path | str]) -> Trace:
        options = {key: getattr(self, key) for key in ReadingSchema.names()}
        return read_trace(files, **options)


class _TraceSchema(ReadingSchema):
    trace: str | list[str]


def read_table(name: str, table: Mapping[str, Any], reader: ValueReader) -> Trace:
    """The trace that a study file gives as `{ trace = "FILE", … }`."""
    options = _TraceSchema.check(table, name)
    return options.read(reader.files(options.trace))


def write(trace: Trace, writer: ValueWriter) -> dict[str, Any]:
    stored = StoredRecording(trace)
    return writer.attach(stored.name, stored) | {"slots": len(trace)}


def read_attached(name: str, attachment: str, reader: ValueReader) -> Trace:
    """The trace that `write` stored, which is read from its file again if it did not fit."""
    return restored(
        Trace, name, attachment, reader, lambda origin: read_table(name, origin, reader)
    )
