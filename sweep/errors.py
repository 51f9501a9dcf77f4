"""The errors that users see, and the wording that they share."""

import importlib
import re
import reprlib
from collections.abc import Iterable
from types import ModuleType
from typing import Any

_MOST_CHOICES = 25
_WORD = re.compile(r"[^\W_]+")


class InputError(ValueError):
    """Something that you gave is wrong. Nothing has been changed.

    It is a `ValueError`. Its message names the value at fault, and says what is allowed.

    Examples
    --------
    >>> import queuesweep as qs
    >>> try:
    ...     qs.solve("geom", p=1.5, s=0.25, K=4, N=10)
    ... except qs.InputError as error:
    ...     print(error)
    p = 1.5 is not allowed: it must be a probability from 0 to 1
    """


class RunError(RuntimeError):
    """A run could not go on, as on a full disk, or while another run holds the same output.

    It is a `RuntimeError`. What the run had finished is kept, so the same call goes on from there
    once the cause is gone.

    Examples
    --------
    >>> import queuesweep as qs
    >>> study = qs.Study("msn", p=[0.3, 0.5], s=0.4, N=10)
    >>> try:
    ...     print(study.run("msn.nc").complete)
    ... except qs.RunError as error:
    ...     print(f"Stopped, and can be resumed: {error}")
    True
    """


def shown(value: Any) -> str:
    """A value as a person would type it, cut short if it is long."""
    if hasattr(value, "tolist") and getattr(value, "size", 0) <= 100:
        value = value.tolist()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return repr(value) if isinstance(value, str) and len(value) <= 200 else reprlib.repr(value)


def listed(names: Iterable[Any]) -> str:
    """Names with commas between them. A long list is cut short."""
    items = [str(name) for name in names]
    extra = f" and {len(items) - _MOST_CHOICES:,} more" if len(items) > _MOST_CHOICES else ""
    return ", ".join(items[:_MOST_CHOICES]) + extra if items else "none"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _slips(typed: str, meant: str) -> int:
    """The fewest letters to add, drop, change or swap with a neighbour: Damerau's distance."""
    before, last = [0], list(range(len(meant) + 1))
    for i, letter in enumerate(typed, 1):
        row = [i]
        for j, other in enumerate(meant, 1):
            row.append(min(last[j] + 1, row[-1] + 1, last[j - 1] + (letter != other)))
            if i > 1 and j > 1 and letter == meant[j - 2] and other == typed[i - 2]:
                row[-1] = min(row[-1], before[j - 2] + 1)
        before, last = last, row
    return last[-1]


def _spells(typed: str, meant: str) -> bool:
    """Whether one word is the other, but for a slip or two, or for being cut short."""
    shorter, longer = sorted((typed, meant), key=len)
    if len(shorter) >= 3 and longer.startswith(shorter):
        return True
    # In a word of a letter or two, any change makes another word.
    allowed = 0 if len(longer) < 3 else 1 if len(longer) < 8 else 2
    return len(longer) - len(shorter) <= allowed and _slips(typed, meant) <= allowed


def nearest(name: Any, choices: Iterable[str]) -> str | None:
    """The choice of which `name` is a misspelling, word for word, if there is one."""
    words, found = _WORD.findall(str(name)[:100].casefold()), []
    for choice in choices if words else ():
        own = _WORD.findall(choice[:100].casefold())
        typed, meant = "".join(words), "".join(own)
        if len(words) == len(own):
            is_close = all(map(_spells, words, own))
        else:
            is_close = typed == meant or (len(typed) > 4 and _slips(typed, meant) == 1)
        if is_close:
            found.append((_slips(typed, meant), choice))
    return min(found, key=lambda pair: pair[0])[1] if found else None


def unknown(
    what: str, name: Any, choices: Iterable[str], *, where: str = "", advice: str | None = None
) -> InputError:
    """`advice` takes the place of a guess at the spelling."""
    allowed = list(choices)
    if advice is None and (close := nearest(name, allowed)):
        advice = f"Did you mean {close!r}?"
    place, hint = f" {where}" if where else "", f" {advice}" if advice else ""
    return InputError(f"unknown {what} {shown(name)}{place}.{hint} Allowed: {listed(allowed)}.")


def refuse_unknown(
    what: str, names: Iterable[Any], choices: Iterable[str], *, where: str = ""
) -> None:
    allowed = dict.fromkeys(choices)
    for name in names:
        if not isinstance(name, str) or name not in allowed:
            raise unknown(what, name, allowed, where=where)


def byte_size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5 or unit == "PB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports an optional module, or says which extra of the package installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module.partition('.')[0]}, which is not installed. "
            f'In the queuesweep clone, run: pip install ".[{extra}]"'
        ) from error
