"""Writes files so that a crash leaves either the old one or the new one, and damage shows."""

import contextlib
import errno
import json
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from queuesweep.errors import InputError, RunError, byte_size
from queuesweep.storage.filesystems import sync_to_disk
from queuesweep.storage.settings import digest

_SPARE_BYTES = 2**17
# Windows cannot rename or replace an open file, and a virus scanner opens each new one briefly.
_RENAME_TRIES, _RENAME_PAUSE_SECONDS = 10, 0.1
_CLOSE_IT = "close it in any program that has it open, including a Dataset in Python"


def _rename_patiently(rename: Callable[[Path], object], target: Path) -> None:
    for _ in range(_RENAME_TRIES - 1):
        with contextlib.suppress(PermissionError):
            rename(target)
            return
        time.sleep(_RENAME_PAUSE_SECONDS)
    rename(target)


def check_closed(path: Path) -> None:
    """Refuses a file that cannot be replaced because it is open, as happens on Windows."""
    try:
        _rename_patiently(path.rename, path)  # to its own name, which changes nothing
    except OSError as error:
        if isinstance(error, PermissionError) and path.exists():
            raise RunError(f"cannot replace {path} ({error.strerror}): {_CLOSE_IT}") from None


def check_writable(path: Path, *, may_be_open: bool = False) -> None:
    """Refuses, before any work is done, a path that could not be written at the end of it."""

    def refuse(reason: str) -> InputError:
        return InputError(f"cannot write {path}: {reason}")

    try:
        if path.exists() and not path.is_file():
            raise refuse("it is a folder or a device; give a file name")
        if not path.parent.is_dir():
            raise refuse(f"there is no folder {path.parent}")
        time_beside(path)  # which makes a file there
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise RunError(f"cannot write {path}: the disk is full") from None
        raise refuse(str(error.strerror)) from None
    if not may_be_open:
        check_closed(path)


def check_space(folder: Path, needed: int) -> None:
    free = shutil.disk_usage(folder).free
    if needed > 0 and needed + _SPARE_BYTES > free:
        raise RunError(
            f"not enough disk space in {folder}: {byte_size(needed + _SPARE_BYTES)} is needed and "
            f"{byte_size(free)} is free. "
            "Make room and run the same command again, or ask for fewer measures or float32."
        )


def _temporary_name(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")


def time_beside(path: Path) -> float:
    """The time by the file system's own clock, which is the date of a new file beside `path`."""
    probe = _temporary_name(path)
    file = probe.open("xb")
    try:
        with file:
            return os.fstat(file.fileno()).st_mtime
    finally:
        probe.unlink(missing_ok=True)


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        sync_to_disk(descriptor)
    finally:
        os.close(descriptor)


def publish(finished: Path, path: Path) -> None:
    """Gives a complete file its final name, once it is safely on disk."""
    _sync(finished, os.O_RDWR)
    try:
        _rename_patiently(finished.replace, path)
    except PermissionError as error:
        reason = f"{error.strerror}. If {path.name} is in use, {_CLOSE_IT}"
        raise PermissionError(error.errno, reason) from error
    except OSError as error:
        if error.errno != errno.EXDEV or finished.parent == path.parent:
            raise
        # The run's folder is a link to another file system.
        check_space(path.parent, finished.stat().st_size)
        with replacing(path) as temporary:
            shutil.copyfile(finished, temporary)
        finished.unlink()
    with contextlib.suppress(OSError):  # not every system can sync a folder
        _sync(path.parent, os.O_RDONLY)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` if all goes well."""
    temporary = _temporary_name(path)
    try:
        yield temporary
        publish(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def checksummed_line(data: Any) -> str:
    """One line of JSON with its own checksum."""
    return json.dumps({"checksum": digest(data), "data": data}) + "\n"


def parse_checksummed(line: str | bytes) -> Any:
    """The data in a line from `checksummed_line`; None if the line is damaged."""
    try:
        wrapper = json.loads(line)
        return wrapper["data"] if wrapper["checksum"] == digest(wrapper["data"]) else None
    except (ValueError, KeyError, TypeError):
        return None


def write_checksummed(path: Path, data: Any) -> None:
    with replacing(path) as temporary:
        temporary.write_text(checksummed_line(data))


def read_checksummed(path: Path) -> Any:
    """The data that `write_checksummed` stored; None if the file is missing or damaged."""
    return parse_checksummed(path.read_bytes()) if path.is_file() else None
