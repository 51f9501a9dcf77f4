"""Writes blocks to disk. Three kinds of process do so.

- The process that holds a shard's lock writes its blocks and its journal (`block_writer`).
- Dask workers write the interiors of their strips, while that process lets them (`WriteLease`).
- A merge moves what is in the side files into the result (`write_edges` and `copy_blocks`).
"""

import contextlib
import io
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from queuesweep.engine.scheduling import run_on_threads
from queuesweep.errors import RunError
from queuesweep.storage.blocks import BlockBytes, EncodedBlock, JournalEntry, checksum_of, edges_of
from queuesweep.storage.checkpoints import Checkpoint
from queuesweep.storage.files import check_space, checksummed_line
from queuesweep.storage.filesystems import (
    drop_page_cache,
    is_locked,
    sync_to_disk,
    try_lock,
    write_at,
)
from queuesweep.storage.locks import RunLock
from queuesweep.storage.netcdf import create_compressed
from queuesweep.storage.ownership import create_marker, create_own, open_own, remove_own
from queuesweep.storage.placement import BlockStrip, VariableRows
from queuesweep.storage.workspace import UnfinishedRun

_SYNC_SECONDS = 10
# How long a merge waits for workers to finish the writes that they have begun.
_LAST_WRITE_SECONDS = 2
_WriteBlock = Callable[[JournalEntry, BlockBytes], None]


def write_block(
    file: BinaryIO, parts: Iterable[tuple[str, VariableRows]], data: BlockBytes
) -> None:
    """Writes the interior of a block to its place in the result file."""
    in_one_piece = True
    for name, part in parts:
        in_one_piece &= len(part.offsets) == 1
        for offset, where in part.interior():
            write_at(file, offset, data[name].data[where])
    # A block of many rows shares its pages with blocks still to come, so they stay cached.
    if in_one_piece:
        drop_page_cache(file)


def _left_by_worker(
    strip: BlockStrip, encoded: EncodedBlock
) -> tuple[list[tuple[str, VariableRows]], BlockBytes]:
    """What is left to write of a block whose interior a Dask worker has written.

    The worker's strip lies within the shard's `strip`, so some of the worker's edges are in the
    shard's interior. Returns those rows, and the block's bytes with only the edges filled in.
    """
    assert encoded.written is not None
    index, left, data = encoded.entry["block"], [], {}
    theirs = BlockStrip(strip.placement, *encoded.written).parts(index)
    for name, part in strip.parts(index).items():
        written, position = theirs[name].within(part), 0
        left += [(name, rest) for rest in part.around(written)]
        data[name] = np.empty(len(part.offsets) * part.length, np.uint8)
        for _, where in theirs[name].edges():
            position += (count := where.stop - where.start)
            data[name][where] = encoded.data[name][position - count : position]
    return left, data


@contextlib.contextmanager
def block_writer(
    checkpoint: Checkpoint, run_lock: RunLock, flags: int
) -> Iterator[Callable[[EncodedBlock], None]]:
    """Gives a function that stores and journals a block, and that any thread may call.

    After an interruption, threads may still finish blocks once this has closed. Those are ignored.
    """
    lock, synced, is_open = threading.Lock(), time.monotonic(), True
    checkpoint.save_journal()  # drops a half-written last line
    end = max((sum(e["aside"][:2]) for e in checkpoint.entries.values() if "aside" in e), default=0)
    with (
        open_own(checkpoint.side_file, os.O_CREAT) as side_file,
        open_own(checkpoint.result or checkpoint.side_file, flags) as result,
        open_own(checkpoint.journal) as journal,
    ):
        side_file.truncate(end)

        def sync() -> None:
            nonlocal synced
            for file in (result, side_file, journal):
                sync_to_disk(file.fileno())
            drop_page_cache(result)  # so that what is read back comes from the disk
            synced = time.monotonic()

        def write(encoded: EncodedBlock) -> None:
            nonlocal end
            entry, data, index = encoded.entry, encoded.data, encoded.entry["block"]
            parts: list[tuple[str, VariableRows]] = []
            side_bytes = data
            if checkpoint.result:
                strip = checkpoint.strip_of(index)
                if encoded.written:
                    parts, data = _left_by_worker(strip, encoded)
                else:
                    parts = list(strip.parts(index).items())
                side_bytes = edges_of(strip, index, data) if strip.page > 1 else {}
            checksum = checksum_of(side_bytes.values())
            with lock:
                if not is_open:
                    return
                run_lock.check()
                if parts:
                    write_block(result, parts, data)
                if length := sum(map(len, side_bytes.values())):
                    entry["aside"] = end, length, checksum
                    for values in side_bytes.values():
                        write_at(side_file, end, values.data)
                        end += len(values)
                line = memoryview(checksummed_line(entry).encode())
                write_at(journal, journal.seek(0, os.SEEK_END), line)
                checkpoint.entries[index] = entry
                if time.monotonic() - synced > _SYNC_SECONDS:
                    sync()

        try:
            yield write
        finally:
            with lock:
                is_open = False
            sync()


@dataclass(frozen=True)
class WriteLease:
    """Lets Dask workers write to the result for as long as `file` holds `token`.

    A worker can outlive its run, and must not then write to a file that has become the result. So
    it checks the token before each block, and holds a shared lock while it writes, by which
    `revoke_leases` can tell whether any write is still under way.
    """

    result: Path
    file: Path
    token: str

    @contextlib.contextmanager
    def opened(self, flags: int) -> Iterator[BinaryIO | None]:
        """Gives the open result file; None if the lease has ended or we cannot write there."""
        with contextlib.ExitStack() as stack:
            try:
                # The lock is taken before the token is read. So a process that removes the token,
                # and then finds the lock free, knows that no worker will write again.
                writers_lock = stack.enter_context(_writers_lock(self.result).open("rb"))
                is_open = try_lock(writers_lock.fileno(), shared=True) is not False
                file = stack.enter_context(open_own(self.result, flags))
                allowed = is_open and self.file.read_text() == self.token
            except OSError:
                allowed = False
            yield file if allowed else None


def _writers_lock(result: Path) -> Path:
    return result.with_suffix(".gate")


@contextlib.contextmanager
def leasing(checkpoint: Checkpoint) -> Iterator[WriteLease]:
    """Grants a lease for the workers of one shard, and ends it on leaving."""
    assert checkpoint.result is not None
    lease = WriteLease(checkpoint.result, checkpoint.permit, uuid.uuid4().hex)
    create_marker(_writers_lock(lease.result))
    with create_own(lease.file) as file:
        write_at(file, 0, memoryview(lease.token.encode()))
    try:
        yield lease
    finally:
        remove_own(lease.file)


def revoke_leases(result: Path, checkpoints: list[Checkpoint]) -> bool:
    """Ends every lease, and waits briefly for the writes that are under way.

    Returns False if a worker has stalled with the file open, and so might yet write to it.
    """
    for checkpoint in checkpoints:
        remove_own(checkpoint.permit)
    deadline = time.monotonic() + _LAST_WRITE_SECONDS
    while is_locked(_writers_lock(result)):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True


class DamagedBlockError(RunError):
    """A block failed its checksum during a merge."""

    def __init__(self, checkpoint: Checkpoint, index: int) -> None:
        super().__init__(f"block {index} in {checkpoint.journal.parent} could not be read back")


def write_edges(result: Path, checkpoints: list[Checkpoint]) -> None:
    """Copies the edges from the side files into the result. It does no harm to do so twice."""
    with open_own(result) as file:
        for checkpoint in checkpoints:
            for index in (index for index, entry in checkpoint.entries.items() if "aside" in entry):
                if (edges := checkpoint.read_side_bytes(index)) is None:
                    raise DamagedBlockError(checkpoint, index)
                for part in checkpoint.strip_of(index).parts(index).values():
                    for offset, where in part.edges():
                        write_at(file, offset, edges[: where.stop - where.start])
                        edges = edges[where.stop - where.start :]


def copy_blocks(run: UnfinishedRun, checkpoints: list[Checkpoint], path: Path) -> None:
    """Copies every block into a new file, and checks each one on the way."""
    with (_compressed_writer if run.manifest.zlib else _uncompressed_writer)(run, path) as write:

        def copy(index: int) -> None:
            checkpoint = checkpoints[run.shard_of(index)]
            if (data := checkpoint.load(index)) is None:
                raise DamagedBlockError(checkpoint, index)
            write(checkpoint.entries[index], data)

        run_on_threads(copy, range(len(run.tiling)))


@contextlib.contextmanager
def _uncompressed_writer(run: UnfinishedRun, path: Path) -> Iterator[_WriteBlock]:
    check_space(path.parent, run.stored.result_bytes)
    offsets, lock = run.partial_file(path).make(run.stored).offsets, threading.Lock()
    whole = BlockStrip(run.placement(offsets), range(len(run.tiling)))

    def write(entry: JournalEntry, data: BlockBytes) -> None:
        with lock:
            write_block(file, whole.parts(entry["block"]).items(), data)

    file = open_own(path)
    try:
        yield write
    finally:
        with lock:
            file.close()


@contextlib.contextmanager
def _compressed_writer(run: UnfinishedRun, path: Path) -> Iterator[_WriteBlock]:
    import h5py

    create_compressed(path, run.stored, run.manifest.study_id, run.manifest.versions, run.tiling)

    def write(entry: JournalEntry, data: BlockBytes) -> None:
        if "lengths" not in entry:  # format 1 stored its blocks uncompressed
            data = run.codec.chunks(run.codec.decode(entry, data))
        corner = [part.start for part in run.tiling[entry["block"]].values()]
        for name, chunk in data.items():
            if (variable := variables[name]).chunks:
                variable.id.write_direct_chunk(
                    (*corner, *[0] * (variable.ndim - len(corner))), chunk
                )
            else:  # HDF5 cannot compress a scalar
                variable[()] = run.codec.decode(entry | {"lengths": []}, data)[name]

    # Given an open file rather than a name, HDF5 takes no file lock. Our threads need no lock
    # either, since h5py has its own.
    with io.BufferedRandom(open_own(path)) as opened, h5py.File(opened, "r+") as file:
        variables = {name: file[name] for name in run.codec.variables}
        yield write
