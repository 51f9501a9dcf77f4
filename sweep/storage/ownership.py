"""Tells the files that a run made from a user's, which may share its folder and even its names.

A run removes only what `own_files` lists, and writes in place only through `open_own`.
"""

import contextlib
import errno
import os
import re
import stat
from collections.abc import Collection, Iterable
from io import FileIO
from pathlib import Path

from queuesweep.errors import InputError

# The suffixes that go with a journal, and with a file that may become the result.
_OF_JOURNAL = ("journal", "data", "verified", "permit")
_OF_PARTIAL = ("partial", "layout", "skeleton", "probe", "gate")
_RECORDS = (".json", ".journal", ".layout")
_SHARD = r"shard-(0|[1-9][0-9]*)"
_LOCK = rf"({_SHARD}|result|setup)\.(lock|owner(_takeover)*)"
_ANY = (
    rf"manifest\.json|inputs\.npz|{_LOCK}|({_SHARD}|result)\.({'|'.join(_OF_JOURNAL)})"
    rf"|(result|merged)\.({'|'.join(_OF_PARTIAL)})|merged\.(verified|publishing)"
)
_TEMPORARY = r"\.({})\.[0-9a-f]{{8}}\.tmp"
_OUR_NAME = re.compile(f"{_ANY}|{_TEMPORARY.format(_ANY)}")
_LOCK_NAME = re.compile(f"{_LOCK}|{_TEMPORARY.format(_LOCK)}")
# How our files begin: a checksummed line, the holder of a lock, or arrays named with a leading _.
_SIGNATURE = re.compile(
    rb'\{"checksum": "[0-9a-f]{32}", "data": |process \d+ on |PK\x03\x04.{26}_', re.DOTALL
)


def is_lock(path: Path) -> bool:
    return bool(_LOCK_NAME.fullmatch(path.name))


def lock_names(stem: str) -> set[str]:
    return {f"{stem}.lock", f"{stem}.owner", f"{stem}.owner_takeover"}


def _names_with(stem: str, suffixes: Iterable[str]) -> set[str]:
    return {f"{stem}.{suffix}" for suffix in suffixes}


def run_names(journals: Iterable[str], *, in_place: bool) -> set[str]:
    """The names that a run uses, given the stems of its journals. `inputs.npz` is not one."""
    names = {"manifest.json", "merged.verified", "merged.publishing"}
    names |= lock_names("setup") | lock_names("result") | _names_with("merged", _OF_PARTIAL)
    for stem in journals:
        names |= lock_names(stem) | _names_with(stem, _OF_JOURNAL)
    return names | _names_with("result", _OF_PARTIAL) if in_place else names


def _entries(folder: Path) -> dict[str, bool]:
    """What the folder holds under any name that a run could use, and whether it is a plain file."""
    try:
        with os.scandir(folder) as found:
            named = (entry for entry in found if _OUR_NAME.fullmatch(entry.name))
            return {entry.name: entry.is_file(follow_symlinks=False) for entry in named}
    except OSError:
        return {}


def _looks_ours(path: Path) -> bool | None:
    """Judges a plain file that has one of our names by its contents. None if it has none."""
    try:
        if not path.stat().st_size:  # this comes first, since Windows lets nobody read a held lock
            return None
        with path.open("rb") as file:
            start = file.read(64)
    except FileNotFoundError:
        return None
    except OSError:  # another user's lock, or on Windows one that is being removed
        return None if is_lock(path) else False
    return bool(_SIGNATURE.match(start)) if start else None


def _shows_origin(path: Path) -> bool:
    """Whether a plain file with one of our names is ours, on no evidence but its own."""
    if path.suffix == ".tmp":
        return True
    verdict = _looks_ours(path)
    return is_lock(path) if verdict is None else verdict


def own_files(folder: Path, recorded: Collection[str]) -> list[Path]:
    """The files that we made, given the names that the folder's manifest implies, if it has one.

    Any other counts only if its contents show it, or those of its journal or layout.
    """
    plain = {name for name, is_plain in _entries(folder).items() if is_plain}
    ours = {name for name in plain if name in recorded or _shows_origin(folder / name)}
    for stem, _, suffix in [name.partition(".") for name in ours]:
        ours |= _names_with(stem, {"journal": _OF_JOURNAL, "layout": _OF_PARTIAL}.get(suffix, ()))
    return [folder / name for name in sorted(ours & plain)]


def locks_in(folder: Path) -> list[Path]:
    plain = (name for name, is_plain in _entries(folder).items() if is_plain)
    return [folder / name for name in plain if name.endswith(".lock")]


def check_names_free(folder: Path, wanted: Collection[str], recorded: Collection[str]) -> None:
    """Refuses a folder in which something of the user's has a name that a run needs."""
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"{folder} is where the run belongs, but is not a folder: move it away")
    entries = {name: is_plain for name, is_plain in _entries(folder).items() if name in wanted}
    taken = [name for name, is_plain in entries.items() if not is_plain]
    unknown = [
        folder / name
        for name, is_plain in entries.items()
        if is_plain and name not in recorded and _looks_ours(folder / name) is False
    ]
    if unknown:
        ours = own_files(folder, recorded)
        # Any intact record vouches for the rest of a run whose manifest is damaged.
        if recorded or not any(path.suffix in _RECORDS for path in ours):
            taken += [path.name for path in unknown if path not in ours and path.exists()]
    if taken:
        path = folder / min(taken)
        what = "is a link" if path.is_symlink() else "was not made by queuesweep"
        raise InputError(
            f"{path} {what}, and the run needs that name: move it away, or choose another output"
        )


def open_own(path: Path, flags: int = 0, *, as_marker: bool = False) -> FileIO:
    """Opens a file of a run for writing, and never through a link. `flags` are as for `os.open`.

    It has no buffer, which could rewrite the bytes of other writers. Nothing is written to a
    marker, such as a lock, so it may have hard links.
    """

    def opener(name: str, usual: int) -> int:
        return os.open(name, usual | flags | getattr(os, "O_NOFOLLOW", 0), 0o666)

    def refusal(what: str) -> OSError:
        return OSError(errno.EPERM, f"{path} {what}, so writing to it would change another file")

    if path.is_symlink():  # Windows has no O_NOFOLLOW
        raise refusal("is a link")
    file = open(path, "r+b", buffering=0, opener=opener)  # noqa: SIM115 (the caller closes it)
    if not as_marker and os.fstat(file.fileno()).st_nlink > 1:
        file.close()
        raise refusal("has a hard link")
    return file


def create_marker(path: Path) -> None:
    open_own(path, os.O_CREAT, as_marker=True).close()


def remove_own(path: Path) -> None:
    """Removes a file of a run if it is there. We make no links or folders, so those stay."""
    with contextlib.suppress(FileNotFoundError):
        if stat.S_ISREG(path.lstat().st_mode):
            path.unlink()


def create_own(path: Path) -> FileIO:
    """Opens a new, empty file of a run, in place of any that an earlier attempt left."""
    remove_own(path)
    return open_own(path, os.O_CREAT | os.O_EXCL)
