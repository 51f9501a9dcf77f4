"""The bytes that a user names: a path, a pattern, an open file or standard input, packed or not."""

import bz2
import contextlib
import glob
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from queuesweep.errors import InputError, byte_size, listed

STANDARD_INPUT = "-"
USE_PANDAS = "load it with pandas, and pass the DataFrame"
NOT_A_WORKBOOK = "is a damaged or locked workbook or archive: save the sheet as CSV or .xlsx"
ZIP, OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "META-INF/manifest.xml"}
_ADDED_BY_MACOS = re.compile(r"__MACOSX/.*|(.*/)?\.DS_Store")


@dataclass(frozen=True)
class DataFile:
    """It can be opened as often as needed, so a stream is held in memory."""

    label: str
    content: Path | bytes
    most_bytes: int

    @classmethod
    def of_stream(cls, stream: Any, most_bytes: int, label: str = "") -> "DataFile":
        """What is left in an open file, which stays open."""
        name = getattr(stream, "name", None)
        label = label or (name if isinstance(name, str) else "the open file")
        held = io.BytesIO()
        try:
            while held.tell() <= most_bytes and (chunk := stream.read(2**20)):
                held.write(chunk.encode() if isinstance(chunk, str) else chunk)
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"cannot read {label}: {error}") from None
        file = cls(label, held.getvalue(), most_bytes)
        file.check_size(held.tell())
        return file

    def check_size(self, size: int) -> None:
        """For the bytes that have been unpacked so far."""
        if size > self.most_bytes:
            raise InputError(
                f"{self.label} is too large: unpacked, it has more than the limit, "
                f"{byte_size(self.most_bytes)}"
            )

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Unpacked, unless it is a workbook."""
        try:
            with contextlib.ExitStack() as stack:
                file = stack.enter_context(self._as_stored())
                start = file.read(8)
                file.seek(0)
                if start.startswith(ZIP):
                    archive = stack.enter_context(zipfile.ZipFile(file))
                    file.seek(0)
                    if _WORKBOOK_PARTS.isdisjoint(archive.namelist()):
                        file = stack.enter_context(archive.open(self._only_member(archive)))
                for magic, unpack in _UNPACKERS.items():
                    if re.match(magic, start):
                        file = stack.enter_context(unpack(file))
                yield file
        except (zipfile.BadZipFile, NotImplementedError):
            raise InputError(f"{self.label} {NOT_A_WORKBOOK}") from None
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
            raise InputError(f"cannot read {self.label}: {cause}") from None

    def _as_stored(self) -> IO[bytes]:
        if isinstance(self.content, bytes):
            return io.BytesIO(self.content)
        if self.content.exists() and not self.content.is_file():
            raise InputError(f"{self.label} is not a file")
        if (size := self.content.stat().st_size) > self.most_bytes:
            raise InputError(
                f"{self.label} is too large: it has {byte_size(size)}, and the limit is "
                f"{byte_size(self.most_bytes)}"
            )
        return self.content.open("rb")

    def _only_member(self, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
        members = [
            member
            for member in archive.infolist()
            if not member.is_dir() and not _ADDED_BY_MACOS.fullmatch(member.filename)
        ]
        if len(members) != 1:
            raise InputError(
                f"{self.label} is an archive with the files {listed(m.filename for m in members)}: "
                'unpack it, and name one of them, or a pattern such as "*.csv"'
            )
        if members[0].flag_bits & 1:
            raise InputError(f"{self.label} is locked with a password: unpack it first")
        return members[0]

    def start(self) -> bytes:
        with self.open() as file:
            return file.read(4096)

    def whole(self) -> bytes:
        with self.open() as file:
            content = DataFile.of_stream(file, self.most_bytes, self.label).content
        assert isinstance(content, bytes)
        return content


def is_file(given: Any) -> bool:
    """Whether something names a file, or is an open one."""
    return isinstance(given, str | os.PathLike) or callable(getattr(given, "read", None))


def files_named(given: Any, most_bytes: int) -> list[DataFile]:
    """For anything that `is_file` accepts. Only a pattern gives several."""
    if given == STANDARD_INPUT:
        stream = getattr(sys.stdin, "buffer", sys.stdin)
        return [DataFile.of_stream(stream, most_bytes, "standard input")]
    if not isinstance(given, str | os.PathLike):
        return [DataFile.of_stream(given, most_bytes)]
    return [DataFile(str(path), path, most_bytes) for path in _matches(Path(given))]


def _matches(path: Path) -> list[Path]:
    """A name that exists is no pattern, whatever characters it has; nor is a folder's."""
    folder = next((part for part in (path, *path.parents) if os.path.lexists(part)), path)
    pattern = str(path.relative_to(folder))
    if not re.search(r"[*?[]", pattern):
        return [path]
    names = glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207 (no hidden files)
    # day2 goes before day10.
    names.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(30), name))
    if not (paths := [folder / name for name in names if (folder / name).is_file()]):
        raise InputError(f"cannot read {path}: no file has that name, or matches it as a pattern")
    return paths
