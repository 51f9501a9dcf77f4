"""Where the bytes of a block go in a file."""

import itertools
import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol

import xxhash

from queuesweep.engine.plan import Plan
from queuesweep.engine.tiling import Tiling, points_in
from queuesweep.storage.files import read_sealed, write_sealed

_COPY_BYTES = 2**22


class Stretch(NamedTuple):
    """Contiguous bytes of the file. A variable's stretches follow each other in its array."""

    offset: int
    length: int


class Placement(Protocol):
    size: int

    def stretches(self, index: int, name: str) -> Iterable[Stretch]: ...


class OneAfterAnother:
    """A shard's file: its blocks in order, each with its variables in order."""

    def __init__(self, plan: Plan, tiling: Tiling, indices: Iterable[int]) -> None:
        self.tiling, self.starts, self.size = tiling, {}, 0
        for index in indices:
            self.starts[index] = self.size
            self.size += points_in(tiling[index]) * plan.point_bytes
        self.widths = {name: variable.point_bytes for name, variable in plan.variables.items()}
        self.before = dict(
            zip(self.widths, itertools.accumulate(self.widths.values(), initial=0), strict=False)
        )

    def stretches(self, index: int, name: str) -> Iterable[Stretch]:
        points = points_in(self.tiling[index])
        return [
            Stretch(self.starts[index] + points * self.before[name], points * self.widths[name])
        ]


class InResult:
    """The netCDF file itself. Results bypass HDF5, so a crash cannot corrupt its structure."""

    def __init__(self, plan: Plan, tiling: Tiling, offsets: dict[str, int], size: int) -> None:
        self.plan, self.tiling, self.offsets, self.size = plan, tiling, offsets, size

    def stretches(self, index: int, name: str) -> Iterator[Stretch]:
        sizes, parts = list(self.tiling.sizes.values()), list(self.tiling[index].values())
        length = self.plan.variables[name].point_bytes
        strides = [length * math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))]
        start = self.offsets[name] + sum(
            part.start * stride for part, stride in zip(parts, strides, strict=True)
        )
        sides = [part.stop - part.start for part in parts]
        while sides:
            length *= (side := sides.pop())
            if side < sizes[len(sides)]:
                break
        for steps in itertools.product(
            *(range(0, side * stride, stride) for side, stride in zip(sides, strides, strict=False))
        ):
            yield Stretch(start + sum(steps), length)

    def _frame(self, file: BinaryIO) -> Iterator[tuple[int, bytes]]:
        """All of the file but its results: the structure, attributes and coordinates."""
        taken = sorted(
            (offset, offset + self.plan.points * self.plan.variables[name].point_bytes)
            for name, offset in self.offsets.items()
        )
        position = 0
        for start, stop in (*taken, (self.size, self.size)):
            for at in range(position, start, _COPY_BYTES):
                file.seek(at)
                yield at, file.read(min(_COPY_BYTES, start - at))
            position = stop

    def _frame_checksum(self, path: Path) -> str:
        checksum = xxhash.xxh3_128()
        with path.open("rb") as file:
            for _, data in self._frame(file):
                checksum.update(data)
        return checksum.hexdigest()

    @classmethod
    def recorded(cls, path: Path, plan: Plan, tiling: Tiling) -> "InResult | None":
        layout = read_sealed(_layout_file(path))
        return None if layout is None else cls(plan, tiling, layout["offsets"], layout["size"])

    @classmethod
    def prepared(cls, path: Path, plan: Plan, tiling: Tiling, study_id: str) -> "InResult":
        """Makes the file, or mends its frame if that is damaged. Results in it stay as they are."""
        from queuesweep.storage.netcdf import write_skeleton

        layout, placement = read_sealed(_layout_file(path)), cls.recorded(path, plan, tiling)
        if (
            placement
            and path.is_file()
            and (layout["study_id"], layout["frame"]) == (study_id, placement._frame_checksum(path))
        ):
            return placement
        skeleton = path.with_suffix(".skeleton")
        try:
            with skeleton.open("wb") as file:
                # A limit on file size shows here, where its error is clear.
                file.truncate(plan.result_bytes)
            offsets = write_skeleton(skeleton, plan, study_id)
            placement = cls(plan, tiling, offsets, skeleton.stat().st_size)
            if path.exists():
                with skeleton.open("rb") as fresh, path.open("r+b") as damaged:
                    for at, data in placement._frame(fresh):
                        damaged.seek(at)
                        damaged.write(data)
                os.truncate(path, placement.size)
            else:
                skeleton.replace(path)
        finally:
            skeleton.unlink(missing_ok=True)
        write_sealed(
            _layout_file(path),
            {
                "offsets": offsets,
                "size": placement.size,
                "study_id": study_id,
                "frame": placement._frame_checksum(path),
            },
        )
        return placement


def _layout_file(path: Path) -> Path:
    return path.with_suffix(".layout")
