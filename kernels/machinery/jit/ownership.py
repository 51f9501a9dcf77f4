"""Opens only files that no other user could have written, since loading a kernel runs its file.

Root counts as this user, so that a container image can bring its cache. Windows keeps its rights
in access lists, which Python cannot read, so nothing is checked there.
"""

import contextlib
import errno
import os
import stat
import sys
from pathlib import Path
from typing import IO, Any


class UntrustedError(PermissionError):
    def __init__(self) -> None:
        super().__init__(errno.EACCES, "another user could have written it")


def user_number() -> int:
    return 0 if sys.platform == "win32" else os.geteuid()


def _is_private(status: os.stat_result) -> bool:
    # The mode of a link means nothing.
    is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH) and not stat.S_ISLNK(status.st_mode)
    return sys.platform == "win32" or (status.st_uid in (0, user_number()) and not is_shared)


def _is_private_file(status: os.stat_result) -> bool:
    return stat.S_ISREG(status.st_mode) and _is_private(status)


def has_private_file(path: Path) -> bool:
    """Only a forecast: `open_private` decides."""
    with contextlib.suppress(OSError):
        return _is_private_file(path.lstat())
    return False


def make_private_folder(folder: Path) -> None:
    """Makes it if need be, whatever the umask. It may be a link of the user's own."""
    if not folder.is_dir():
        folder.mkdir(0o755, parents=True, exist_ok=True)
    if not (_is_private(folder.lstat()) and _is_private(folder.stat())):
        raise UntrustedError


def open_private(path: Path, mode: str) -> IO[Any]:
    """The folder and the file are judged once open, so that neither can be swapped meanwhile."""
    if sys.platform == "win32":
        return path.open(mode)

    def opener(_: object, flags: int) -> int:
        folder = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
        try:
            if not _is_private(os.fstat(folder)):
                raise UntrustedError
            # Without O_NONBLOCK, opening a named pipe would wait for ever.
            return os.open(path.name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o644, dir_fd=folder)
        finally:
            os.close(folder)

    file = open(path, mode, opener=opener)  # noqa: SIM115 (the caller closes it)
    if not _is_private_file(os.fstat(file.fileno())):
        file.close()
        raise UntrustedError
    return file
