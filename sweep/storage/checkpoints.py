"""The stored blocks of one shard, with the journal that says which of them are finished.

A block gets a line in the journal, with a checksum, as soon as it is written. No block is trusted
without checking that checksum, so its data need not be synced before its line is: if the machine is
lost, a block that never reached the disk fails the check and is computed again. The writer syncs
every few seconds, which limits how many blocks that can be.
"""

import bisect
import contextlib
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from queuesweep.engine.evaluation import Arrays, Recycler
from queuesweep.engine.scheduling import run_on_threads
from queuesweep.models.corrections import CORRECTIONS, corrections_since
from queuesweep.storage.blocks import BlockBytes, BlockCodec, JournalEntry, checksum_of
from queuesweep.storage.files import (
    checksummed_line,
    parse_checksummed,
    read_checksummed,
    replacing,
    write_checksummed,
)
from queuesweep.storage.filesystems import drop_page_cache, read_at
from queuesweep.storage.ownership import remove_own
from queuesweep.storage.placement import BlockStrip
from queuesweep.storage.settings import digest


class DroppedBlocks(NamedTuple):
    """The indices of the stored blocks that must be computed again."""

    damaged: list[int]
    outdated: list[int]  # intact, but with values that have since been corrected


@dataclass
class Checkpoint:
    """Reads and checks what one shard has stored. A run without shards has one checkpoint."""

    codec: BlockCodec
    record: Mapping[str, Any]  # the study, which decides the corrections that concern it
    indices: Sequence[int]  # the blocks that belong to this shard
    journal: Path
    result: Path | None  # the file that blocks are written into; None if only the side file is
    strips: Sequence[BlockStrip]  # empty until that file has been made

    @property
    def side_file(self) -> Path:
        """The shard's own file. It holds edges, or whole blocks if they do not go in place."""
        return self.journal.with_suffix(".data")

    @property
    def permit(self) -> Path:
        """The file whose token lets Dask workers write this shard's blocks."""
        return self.journal.with_suffix(".permit")

    @cached_property
    def entries(self) -> dict[int, JournalEntry]:
        """The journal's entries, by block. Damaged lines are left out."""
        try:
            lines = self.journal.read_bytes().split(b"\n")
        except FileNotFoundError:
            return {}
        found = {
            entry["block"]: entry for entry in map(parse_checksummed, lines) if entry is not None
        }
        if self.result is None and any("aside" not in entry for entry in found.values()):
            # Format 1 recorded no offsets, since each block had a fixed place in the side file.
            position = 0
            for index in self.indices:
                length = sum(self.codec.uncompressed_lengths(index))
                found.get(index, {}).setdefault("aside", (position, length, ""))
                position += length
        return {index: found[index] for index in self.indices if index in found}

    @property
    def missing(self) -> list[int]:
        return [index for index in self.indices if index not in self.entries]

    def strip_of(self, index: int) -> BlockStrip:
        return self.strips[bisect.bisect(self.strips, index, key=lambda s: s.blocks.start) - 1]

    def read_side_bytes(self, index: int) -> memoryview | None:
        """A block's bytes in the side file; None if they are damaged."""
        position, length, checksum = self.entries[index].get("aside", (0, 0, ""))
        found = np.empty(length, np.uint8).data
        if length:
            try:
                with self.side_file.open("rb", buffering=0) as file:
                    if not read_at(file, position, found):
                        return None
            except FileNotFoundError:
                return None
        return found if not checksum or checksum == checksum_of([found]) else None

    def load(self, index: int, recycler: Recycler | None = None) -> BlockBytes | None:
        """A block's bytes, or None unless it is there and intact.

        Pass a `recycler` if the bytes are only to be checked: the next call overwrites them.
        """
        entry = self.entries.get(index)
        if entry is None or (side_bytes := self.read_side_bytes(index)) is None:
            return None
        lengths = entry.get("lengths") or self.codec.uncompressed_lengths(index)
        data: BlockBytes | None
        if self.result is None:
            parts = np.split(np.asarray(side_bytes), list(itertools.accumulate(lengths[:-1])))
            data = dict(zip(self.codec.variables, parts, strict=True))
        else:
            data = self._read_in_place(index, lengths, side_bytes, recycler)
        return data if data and self.codec.checksum(index, data) == entry["checksum"] else None

    def _read_in_place(
        self, index: int, lengths: list[int], edges: memoryview, recycler: Recycler | None
    ) -> BlockBytes | None:
        """Puts a block together from its interior, in the result file, and its edges."""
        assert self.result is not None
        if not self.strips:
            return None
        data, parts = {}, self.strip_of(index).parts(index)
        with contextlib.suppress(FileNotFoundError), self.result.open("rb", buffering=0) as file:
            for (name, part), length in zip(parts.items(), lengths, strict=True):
                data[name] = (recycler or Recycler()).empty(name, (length,), np.dtype(np.uint8))
                into = data[name].data
                for _, where in part.edges():
                    if len(edges) < (count := where.stop - where.start):
                        return None
                    into[where], edges = edges[:count], edges[count:]
                if not all(read_at(file, offset, into[where]) for offset, where in part.interior()):
                    return None
                # These bytes will not be read again. Freeing their pages lets the system reuse
                # them, which is quicker than finding fresh memory for the next block.
                if recycler and len(part.offsets) == 1:
                    drop_page_cache(file, int(part.offsets[0]), part.length)
            return data
        return None

    def read(self, index: int) -> Arrays | None:
        """A block's values, or None unless it is there and intact."""
        data = self.load(index)
        return data and self.codec.decode(self.entries[index], data)

    @property
    def may_be_outdated(self) -> bool:
        """Whether any block was computed before a correction that concerns this study."""
        known = (entry.get("corrections", 0) for entry in self.entries.values())
        return bool(corrections_since(min(known, default=len(CORRECTIONS)), self.record))

    def verify(
        self, indices: Iterable[int] | None = None, workers: int | None = None
    ) -> DroppedBlocks:
        """Reads blocks back, and drops from `entries` those that must be computed again.

        The journal on disk stays as it is until `save_journal`.
        """
        dropped, recycler = DroppedBlocks([], []), Recycler()

        def check(index: int) -> None:
            entry, data = self.entries[index], self.load(index, recycler)
            if data is None:
                dropped.damaged.append(index)
            elif corrections := corrections_since(entry.get("corrections", 0), self.record):
                arrays = self.codec.decode(entry, data)
                if any(correction.suspects(arrays).any() for correction in corrections):
                    dropped.outdated.append(index)
                else:
                    entry["corrections"] = len(CORRECTIONS)

        if wanted := list(self.entries if indices is None else indices):
            run_on_threads(check, wanted, workers)
        for index in (*dropped.damaged, *dropped.outdated):
            del self.entries[index]
        return dropped

    def save_journal(self) -> None:
        with replacing(self.journal) as temporary:
            temporary.write_text("".join(map(checksummed_line, self.entries.values())))

    def _blocks_digest(self) -> str:
        return digest([self.entries[index]["checksum"] for index in sorted(self.entries)])

    def mark_verified(self) -> None:
        """Records that every block has been read back, so that a merge need not do so."""
        assert self.result is not None
        marker = {"blocks": self._blocks_digest(), "modified": modified(self.result)}
        write_checksummed(self.journal.with_suffix(".verified"), marker)

    def unmark_verified(self) -> None:
        remove_own(self.journal.with_suffix(".verified"))

    def verified_at(self) -> int | None:
        """The result file's modification time when this shard was verified.

        None if the shard was never verified, or if its blocks have changed or may be outdated.
        """
        marker = read_checksummed(self.journal.with_suffix(".verified"))
        if marker is None or marker["blocks"] != self._blocks_digest() or self.may_be_outdated:
            return None
        return int(marker["modified"])


def modified(path: Path) -> int:
    """A file's modification time, in nanoseconds."""
    with path.open("rb"):  # opening a file makes an NFS client ask its server again
        return path.stat().st_mtime_ns
