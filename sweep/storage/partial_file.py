"""The netCDF file that a run fills with blocks, and that becomes its result.

Every block has a checksum of its own. This module looks after the rest of the file, which it calls
the **metadata**: HDF5's structures, the attributes and the coordinates. It keeps checksums of
those, and can rewrite them from a new template without touching the blocks.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

from queuesweep.engine.plan import Plan
from queuesweep.storage.blocks import checksum_of
from queuesweep.storage.files import read_checksummed, write_checksummed
from queuesweep.storage.filesystems import reserve, sync_to_disk, write_at
from queuesweep.storage.netcdf import copy_attributes, temporary_template, version_attrs
from queuesweep.storage.ownership import open_own

_COPY_BYTES, _END_BYTES = 2**22, 2**16


@dataclass(frozen=True)
class FileLayout:
    """The contents of `result.layout`. The names of the fields are the stored keys."""

    offsets: dict[str, int]  # where each variable's values start
    size: int  # of the whole file
    study_id: str
    frame: str = ""  # the checksum of all the metadata
    ends: str = ""  # a quicker checksum, which leaves out the middle of any long coordinate
    stamp: dict[str, Any] = field(default_factory=dict)  # the `version_attrs` in the file


@dataclass(frozen=True)
class PartialFile:
    path: Path
    lengths: Mapping[str, int]  # of each variable's values, in bytes
    study_id: str
    versions: Sequence[str]  # of queuesweep, all that have worked on the run

    def layout(self) -> FileLayout | None:
        """The recorded layout, or None unless the file has been made for this study."""
        data = read_checksummed(self.path.with_suffix(".layout"))
        return FileLayout(**data) if data and data["study_id"] == self.study_id else None

    def _save(self, layout: FileLayout) -> None:
        write_checksummed(self.path.with_suffix(".layout"), vars(layout))

    def _metadata(
        self, file: BinaryIO, layout: FileLayout, only_ends: bool = False
    ) -> Iterator[tuple[int, bytes]]:
        """Yields the offset and the bytes of each piece of the file that holds no blocks.

        With `only_ends`, it yields just the start and the end of each gap between variables.
        """
        taken = sorted((at, at + self.lengths[name]) for name, at in layout.offsets.items())
        position = 0
        for start, stop in (*taken, (layout.size, layout.size)):
            step = _END_BYTES if only_ends else _COPY_BYTES
            places = range(position, start, step)
            for at in sorted({*places[:1], *places[-2:]}) if only_ends else places:
                file.seek(at)
                yield at, file.read(min(step, start - at))
            position = stop

    def _checksum(self, layout: FileLayout, only_ends: bool = False) -> str:
        with self.path.open("rb") as file:
            return checksum_of(data for _, data in self._metadata(file, layout, only_ends))

    def _record(self, offsets: dict[str, int]) -> FileLayout:
        """Saves the layout of the file as it stands, with new checksums."""
        size, stamp = self.path.stat().st_size, version_attrs(self.versions)
        layout = FileLayout(offsets, size, self.study_id, stamp=stamp)
        whole, ends = self._checksum(layout), self._checksum(layout, only_ends=True)
        self._save(layout := replace(layout, frame=whole, ends=ends))
        return layout

    def is_current(self) -> bool:
        """Whether the metadata passes the quick check, and names every version of the run."""
        layout = self.layout()
        return bool(
            layout and layout.stamp == version_attrs(self.versions) and self.is_intact(quickly=True)
        )

    def has_full_length(self) -> bool:
        """Whether the file is there at its full length."""
        layout = self.layout()
        return bool(layout and self.path.is_file() and self.path.stat().st_size >= layout.size)

    def is_intact(self, *, quickly: bool = False) -> bool:
        """Whether the metadata matches its checksum; `quickly` checks only the ends."""
        layout = self.layout()
        if layout is None or not self.path.is_file() or self.path.stat().st_size != layout.size:
            return False
        if quickly and layout.ends:
            return self._checksum(layout, only_ends=True) == layout.ends
        return self._checksum(layout) == layout.frame

    def verify_metadata(self) -> None:
        """Checks all of the metadata, so that a quick check is enough for the merge.

        If it is damaged, the quick checksum is erased. The merge then makes the full check, and
        repairs the file.
        """
        if (layout := self.layout()) and not self.is_intact():
            self._save(replace(layout, ends=""))

    def make(self, stored: Plan) -> FileLayout:
        """Makes the file, or restores the length of a truncated one. Blocks in it are kept."""
        if (layout := self.layout()) and self.path.is_file():
            self._save(layout := replace(layout, ends=""))
            with open_own(self.path) as file:
                reserve(file, layout.size)
            return layout
        with temporary_template(self.path, stored, self.study_id, self.versions) as (
            template,
            offsets,
        ):
            return self._apply_template(template, offsets)

    def _apply_template(self, template: Path, offsets: dict[str, int]) -> FileLayout:
        """Makes the template our file or, if that may hold blocks, copies in its metadata."""
        layout = FileLayout(offsets, template.stat().st_size, self.study_id)
        is_moved = template.parent == self.path.parent and not os.path.lexists(self.path)
        if is_moved:
            template.replace(self.path)
        with open_own(self.path, os.O_CREAT) as file:
            reserve(file, layout.size)
            if not is_moved:
                with template.open("rb") as fresh:
                    for at, data in self._metadata(fresh, layout):
                        write_at(file, at, memoryview(data))
            sync_to_disk(file.fileno())
        return self._record(offsets)

    def repair(self, stored: Plan) -> bool:
        """Rewrites metadata that is damaged or out of date.

        Returns False if that cannot be done without moving the blocks.
        """
        layout = self.layout()
        assert layout is not None
        with temporary_template(self.path, stored, self.study_id, self.versions) as (
            template,
            offsets,
        ):
            if offsets == layout.offsets:
                self._apply_template(template, offsets)
            elif self.is_intact() and copy_attributes(self.path, template):
                self._record(layout.offsets)
            else:
                return False
        return True
