"""A file of blocks, with a journal that says which of them are finished.

A block is journalled as soon as it is written, with a checksum. Nothing is trusted without that
checksum, so data needs no sync before its entry: after a lost machine, a block that never reached
the disk simply fails the check. Syncing by the clock bounds how many can.
"""

import contextlib
import errno
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import BinaryIO, TypedDict

import numpy as np
import xxhash

from queuesweep.engine.evaluation import Arrays
from queuesweep.engine.plan import Plan
from queuesweep.engine.tiling import Tiling
from queuesweep.inputs.sources import sizes_of
from queuesweep.storage.files import replacing, sealed, unsealed
from queuesweep.storage.pieces import Piece
from queuesweep.storage.placement import Placement

_SYNC_SECONDS = 10


class Entry(TypedDict):
    block: int
    checksum: str
    statuses: list[int]
    flushed: dict[str, int]


def _bytes_of(values: np.typing.NDArray[np.generic]) -> memoryview:
    return values.reshape(-1).view(np.uint8).data


def write_block(file: BinaryIO, placement: Placement, index: int, arrays: Arrays) -> int:
    """Returns the number of stretches that it took."""
    writes = 0
    for name, values in arrays.items():
        data = _bytes_of(values)
        for offset, length in placement.stretches(index, name):
            file.seek(offset)
            file.write(data[:length])
            data, writes = data[length:], writes + 1
    file.flush()
    return writes


def _start_writing_back(file: BinaryIO) -> None:
    """Lets the disk work while we compute, and frees the cache for the next block."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextlib.contextmanager
def reserved(path: Path, size: int) -> Iterator[BinaryIO]:
    """Opens a file for writing with all its space claimed, so that a full disk shows at once."""
    path.touch()
    with path.open("r+b") as file:
        file.truncate(size)
        try:
            if size and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
                raise
        yield file


@dataclass
class Checkpoint:
    plan: Plan  # as stored
    tiling: Tiling
    indices: Sequence[int]  # the blocks that belong here
    data: Path
    journal: Path
    placement: Placement | None  # None if the file was never made
    run_id: str

    @cached_property
    def entries(self) -> dict[int, Entry]:
        lines = self.journal.read_bytes().split(b"\n") if self.journal.is_file() else []
        found = {entry["block"]: entry for entry in map(unsealed, lines) if entry is not None}
        return {index: found[index] for index in self.indices if index in found}

    @property
    def missing(self) -> list[int]:
        return [index for index in self.indices if index not in self.entries]

    def _checksum(self, index: int, arrays: Arrays) -> str:
        checksum = xxhash.xxh3_128(f"{self.run_id} {index}".encode())
        for values in arrays.values():
            checksum.update(_bytes_of(values))
        return checksum.hexdigest()

    def read(self, index: int) -> Arrays | None:
        """None unless the block is there and intact."""
        if index not in self.entries or self.placement is None or not self.data.is_file():
            return None
        shape = sizes_of(self.tiling[index]).values()
        arrays = {
            name: np.empty((*shape, *v.sizes.values()), v.dtype)
            for name, v in self.plan.variables.items()
        }
        with self.data.open("rb") as file:
            for name, values in arrays.items():
                data = _bytes_of(values)
                for offset, length in self.placement.stretches(index, name):
                    file.seek(offset)
                    if file.readinto(data[:length]) < length:
                        return None
                    data = data[length:]
        return arrays if self._checksum(index, arrays) == self.entries[index]["checksum"] else None

    def verify(self) -> list[int]:
        """Forgets the journalled blocks that are damaged, and returns them."""
        damaged = [index for index in self.entries if self.read(index) is None]
        for index in damaged:
            del self.entries[index]
        return damaged

    def save_journal(self) -> None:
        with replacing(self.journal) as temporary:
            temporary.write_text("".join(map(sealed, self.entries.values())))

    @contextlib.contextmanager
    def writer(self) -> Iterator[Callable[[int, Piece], None]]:
        """Gives a function that any thread may call. Once this closes, late calls do nothing."""
        placement, lock, synced = self.placement, threading.Lock(), time.monotonic()
        assert placement is not None
        self.save_journal()  # drops a half-written last line
        with reserved(self.data, placement.size) as data, self.journal.open("a") as journal:
            is_open = True

            def sync() -> None:
                nonlocal synced
                os.fsync(data.fileno())
                os.fsync(journal.fileno())
                synced = time.monotonic()

            def write(index: int, piece: Piece) -> None:
                entry = Entry(
                    block=index,
                    checksum=self._checksum(index, piece.arrays),
                    statuses=piece.statuses,
                    flushed=piece.flushed,
                )
                with lock:
                    if is_open:
                        writes = write_block(data, placement, index, piece.arrays)
                        print(sealed(entry), end="", file=journal, flush=True)
                        self.entries[index] = entry
                        if time.monotonic() - synced > _SYNC_SECONDS:
                            sync()
                        elif writes == len(piece.arrays):  # else its pages await other blocks
                            _start_writing_back(data)

            try:
                yield write
            finally:
                with lock:
                    is_open = False
                sync()
