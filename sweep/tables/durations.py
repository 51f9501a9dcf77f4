"""Lengths of time, as whole nanoseconds."""

import datetime
import re
from fractions import Fraction
from typing import Any

import numpy as np

from queuesweep.errors import InputError, shown, unknown

SECOND = 10**9
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND
UNITS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": SECOND, "min": MINUTE, "h": HOUR, "d": DAY}
_OTHER_NAMES = {
    "ns": r"nsecs?|nano(second)?s?",
    "us": r"[uµμ]s(ecs?)?|micro(second)?s?",
    "ms": r"msecs?|milli(second)?s?",
    "s": r"sec(ond)?s?",
    "min": r"m|mins|minutes?",
    "h": r"hrs?|hours?",
    "d": r"days?",
}
_LENGTH = re.compile(r"\s*(\d{0,30}\.?\d{1,30}(?:[eE][-+]?\d\d?)?)?\s*(\D+)")
LONGEST = 9 * 10**18  # 285 years, which a 64-bit number holds


def unit_named(name: Any) -> int | None:
    for unit, others in _OTHER_NAMES.items():
        # M could be a month.
        if name != "M" and re.fullmatch(f"{unit}|{others}", str(name).strip(), re.IGNORECASE):
            return UNITS[unit]
    return None


def unit_length(name: Any) -> int:
    if length := unit_named(name):
        return length
    raise unknown("unit", name, UNITS)


def unit_in_name(name: str) -> str | None:
    """That of a column such as "time (ms)" or "wait_seconds"."""
    is_letter = name in ("d", "h", "m")  # which could stand for anything
    length = None if is_letter else unit_named(re.split(r"[\W_]+", name.strip(")]"))[-1])
    return next((unit for unit in UNITS if UNITS[unit] == length), None)


def length_of(value: Any) -> Fraction | None:
    """The nanoseconds in a timedelta, or in text such as "1.5 min". None for anything else."""
    if isinstance(value, datetime.timedelta):
        micro = (value.days * 86400 + value.seconds) * 10**6 + value.microseconds
        return Fraction(micro * 1000 + getattr(value, "nanoseconds", 0))
    if isinstance(value, np.timedelta64) and not np.isnat(value):
        name, count = np.datetime_data(value.dtype)
        amount, unit = Fraction(int(value.astype(np.int64)) * count), unit_named(name)
        unit = None if name == "M" else unit  # months, and not minutes
    elif isinstance(value, str) and (parts := _LENGTH.fullmatch(value)):
        amount, unit = Fraction(parts[1] or 1), unit_named(parts[2])
    else:
        return None
    return amount * unit if unit else None


def slot_length(slot: Any) -> int:
    length = length_of(slot)
    if not length or length.denominator != 1 or not 0 < length <= LONGEST:
        raise InputError(
            f"slot = {shown(slot)} is not allowed: it must be a length of time with its unit, "
            'such as "1ms" or "5min", of whole nanoseconds'
        )
    return int(length)


def spelled(length: int) -> str:
    """Exactly, as `slot_length` reads it."""
    unit = next(unit for unit in reversed(UNITS) if length % UNITS[unit] == 0)
    return f"{length // UNITS[unit]}{unit}"


def roughly(length: float) -> str:
    units = {**UNITS, "days": DAY, "years": 365.25 * DAY}
    unit = next((unit for unit in reversed(units) if length >= units[unit]), "ns")
    amount = float(f"{length / units[unit]:.3g}")
    return f"{amount:,g} {unit.removesuffix('s') if amount == 1 and len(unit) > 3 else unit}"
