"""Decodes text files, in the encodings that people save them in."""

import codecs
import functools
import io
import re
import warnings
from collections.abc import Callable, Iterator

from queuesweep.errors import InputError
from queuesweep.tables.files import OLD_WORKBOOK, ZIP, DataFile

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Text has few of these. Logs do have NULs, after a crash, and the escapes of colours.
_CONTROLS = re.compile(rb"[\x01-\x06\x0e-\x19]")


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(odd - even) > len(start) // 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def is_text(start: bytes) -> bool:
    """Judges a file by its first bytes."""
    if start.startswith((ZIP, OLD_WORKBOOK)) or start[257:262] == b"ustar":
        return False
    return bool(_marked_encoding(start)) or len(_CONTROLS.findall(start)) <= 1 + len(start) // 50


class TextFile:
    def __init__(
        self, file: DataFile, stated: str | None = None, advice: str = "save it as UTF-8"
    ) -> None:
        if not is_text(start := file.start()):
            raise InputError(f"{file.label} is not text")
        self.file, self.advice = file, advice
        self._known = _marked_encoding(start) or stated

    def _decodes(self, encoding: str) -> bool:
        try:
            b"0".decode(encoding, "ignore")  # refuses codecs that are not for text
            decoder = codecs.getincrementaldecoder(encoding)()
            with self.file.open() as file:
                while chunk := file.read(2**18):
                    self.file.check_size(file.tell())
                    decoder.decode(chunk)
            decoder.decode(b"", final=True)
        except UnicodeError:
            return False
        except LookupError:
            raise InputError(
                f"encoding = {encoding!r} is not allowed: it must name a text encoding, "
                "such as cp1250"
            ) from None
        return True

    @functools.cached_property
    def _encoding(self) -> str:
        """This reads the whole file, which is not needed as long as the text is ASCII."""
        if self._decodes(self._known or "utf-8"):
            return self._known or "utf-8"
        if self._known:
            raise InputError(f"{self.file.label} is not text in {self._known}: {self.advice}")
        warnings.warn(
            f"{self.file.label} is not UTF-8, so it is read as Windows-1252; "
            f"if a label looks wrong, {self.advice}",
            stacklevel=2,
        )
        return "cp1252"

    def blocks(self, size: int) -> Iterator[bytes]:
        """Whole lines in UTF-8, each of which ends in a line feed, but perhaps the last."""
        with self.file.open() as file:
            if self._known not in (None, "utf-8-sig"):
                with io.TextIOWrapper(file, self._encoding) as text:
                    yield from _whole_lines(lambda count: text.read(count).encode(), size)
                return
            for block in _whole_lines(file.read, size):
                self.file.check_size(file.tell())
                yield block if block.isascii() else block.decode(self._encoding, "replace").encode()

    def lines(self) -> Iterator[str]:
        for block in self.blocks(2**16):
            yield from io.StringIO(block.decode())


def _whole_lines(read: Callable[[int], bytes], size: int) -> Iterator[bytes]:
    def with_line_feeds(block: bytes) -> bytes:
        return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block

    rest = b""
    while chunk := read(max(size, len(rest))):
        end = chunk.rfind(b"\n") + 1 or chunk.rfind(b"\r", 0, -1) + 1
        if end := end if len(chunk) >= size else len(chunk):  # a short chunk is the last
            yield with_line_feeds(b"".join([rest, memoryview(chunk)[:end]]))
            rest = b""
        rest += chunk[end:]
    if rest:
        yield with_line_feeds(rest)
