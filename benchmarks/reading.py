"""Reading ten million events, against `pandas.read_csv`

Both may use several threads. pandas leaves dates as text, and counts nothing into slots.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

import queuesweep as qs
from benchmarks.measuring import best_times, duration, ratio, run_measured, table

_ROWS = 10**7


def _digits(values, width):
    return [(values // 10**place % 10 + 48).astype(np.uint8) for place in reversed(range(width))]


def _write(path, header, *parts):
    """A line for each row. A part is text, or the values and the width of a field of digits."""
    columns = [
        column
        for part in parts
        for column in (list(part.encode()) if isinstance(part, str) else _digits(*part))
    ]
    text = np.stack(np.broadcast_arrays(*(np.asarray(c, np.uint8) for c in columns)), axis=1)
    if isinstance(parts[0], tuple):  # a number has no leading zeros
        leading = text[:, : parts[0][1] - 1]
        leading[np.logical_and.accumulate(leading == ord("0"), axis=1)] = 0
    path.write_bytes(header.encode() + text.tobytes().replace(b"\0", b""))


def files(folder, rows):
    """Each kind of file, with its options and its true counts. Events are about 1 ms apart."""
    random = np.random.default_rng(0)
    micros = np.cumsum(random.integers(0, 2000, rows))
    seconds, fraction = (part.astype(np.uint32) for part in np.divmod(micros, 10**6))
    millis, sizes = (micros // 1000).astype(np.uint32), random.integers(1000, 1500, rows, np.uint32)
    slots, path = (micros - micros[0]) // 1000, Path(folder, "trace.csv")

    _write(path, "", (millis, 8), "\n")
    yield "whole milliseconds", path, {"unit": "ms"}, np.bincount(millis - millis[0])
    _write(path, "time,bytes\n", (seconds, 5), ".", (fraction, 6), ",", (sizes, 4), "\n")
    packets = np.diff(np.bincount(slots, sizes).cumsum() // 1500, prepend=0)
    yield "seconds and bytes", path, {"unit": "s", "count": "bytes", "size": 1500}, packets
    clock = (seconds // 3600, 2), ":", (seconds // 60 % 60, 2), ":", (seconds % 60, 2)
    _write(path, "time\n", "2026-03-14T", *clock, ".", (fraction, 6), "+01:00\n")
    yield "dates with a zone", path, {}, np.bincount(slots)


# Notes of one length: the usual one, and the one in every so many rows.
_PLAIN = "called back and left word"
_NOTES = {
    "plain words": (_PLAIN, _PLAIN, 1),
    "quoted, with commas": (_PLAIN, '"called back, left words"', 1),
    "a doubled quote in every 5,000 rows": (_PLAIN, '"called ""Al"", left word"', 5000),
    "a doubled quote in every row": (_PLAIN, '"called ""Al"", left word"', 1),
    "a quoted line break in every 10 rows": (_PLAIN, '"called back,\nleft words"', 10),
    "a quote never closed in every 5,000 rows": (_PLAIN, '"called back and left out', 5000),
    "commas with no quotes in every 10 rows": (_PLAIN, "called, back, and left it", 10),
}


def with_notes(folder, rows):
    """The same events, beside each kind of free text."""
    micros = np.cumsum(np.random.default_rng(0).integers(0, 2000, rows))
    times = pa.array(micros + 1773651600 * 10**6, pa.timestamp("us")).cast(pa.string())
    path = Path(folder, "notes.csv")
    for name, (usual, other, every) in _NOTES.items():
        notes = pc.if_else(np.arange(rows) % every == every - 1, other, usual)
        lines = pc.binary_join_element_wise(times, ",", notes, "\n", "")
        size = pc.sum(pc.binary_length(lines)).as_py()
        path.write_bytes(b"time,note\n" + lines.buffers()[2][:size].to_pybytes())
        yield name, path, {}, np.bincount((micros - micros[0]) // 1000)


def _measured(name, path, options, expected, *others):
    """Our time and those of the others, and our peak memory."""
    read = partial(qs.read_trace, path, "1ms", **options)
    if not np.array_equal(read().counts, expected):
        raise SystemExit(f"{name}: the counts are wrong")
    code = f"import queuesweep as qs; qs.read_trace({str(path)!r}, '1ms', **{options!r})"
    _, peak = run_measured(sys.executable, "-c", code)
    return *best_times(read, *others, repeats=3), f"{peak / 2**20:.0f} MiB"


def _log_of_requests(folder):
    _, path, _, _ = next(with_notes(folder, _ROWS))
    frame = pd.read_csv(path, usecols=["time"])
    frame["took"] = np.random.default_rng(0).exponential(2, _ROWS).round(3)
    frame.to_csv(path, index=False)
    read = partial(qs.read_log, path, duration="took", unit="s")
    if not np.array_equal(read().duration, frame["took"]):
        raise SystemExit("the durations are wrong")
    ours, theirs = best_times(read, partial(pd.read_csv, path), repeats=3)
    code = f"import queuesweep as qs; qs.read_log({str(path)!r}, duration='took', unit='s')"
    peak = f"{run_measured(sys.executable, '-c', code)[1] / 2**20:.0f} MiB"
    name = "dates and durations, by `read_log`"
    return name, duration(ours), duration(theirs), ratio(ours / theirs), peak


def main():
    with tempfile.TemporaryDirectory() as folder:
        found = []
        for file in files(folder, _ROWS):
            ours, theirs, peak = _measured(*file, partial(pd.read_csv, file[1]))
            found.append((file[0], duration(ours), duration(theirs), ratio(ours / theirs), peak))
        found.append(_log_of_requests(folder))
        table(("rows hold", "time", "pandas", "time against pandas", "peak memory"), found)
        noted = [(file[0], *_measured(*file)) for file in with_notes(folder, _ROWS)]
        table(
            ("a note beside each date", "`read_trace`", "time against plain", "peak memory"),
            [(name, duration(took), ratio(took / noted[0][1]), peak) for name, took, peak in noted],
        )
