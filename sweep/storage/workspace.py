"""The workspace of a run: the folder `OUT.nc.run`, which holds all of it until it is finished.

    manifest.json     the study, its options, its blocks and their shards (`Manifest`)
    inputs.npz        the study's arrays that are too long for the manifest
    result.partial    the file that becomes the result, described by result.layout (`partial_file`)
    *.journal         a line for each finished block of a shard (`checkpoints`)
    *.data            a shard's side file: its edges, or its whole blocks
    *.verified        a note that a shard has read its blocks back
    *.lock, *.owner   the lock on a shard, on the result, or on setting the run up (`locks`)
    *.permit, *.gate  what allows Dask workers to write (`writing.WriteLease`)
    merged.*          the progress of a merge

`ownership` has their exact names. `Workspace` manages them, and `UnfinishedRun` combines a
workspace with its manifest. Wherever shards are counted, a run without shards has one, number 0.
"""

import contextlib
import math
import os
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import queuesweep
from queuesweep.engine.plan import Plan, Variable
from queuesweep.engine.tiling import Tiling, points_in
from queuesweep.errors import InputError
from queuesweep.kernels.fingerprint import source_hash
from queuesweep.storage.blocks import BlockCodec
from queuesweep.storage.checkpoints import Checkpoint
from queuesweep.storage.files import read_checksummed, replacing, write_checksummed
from queuesweep.storage.filesystems import can_share_files
from queuesweep.storage.locks import is_held
from queuesweep.storage.ownership import (
    check_names_free,
    is_lock,
    lock_names,
    locks_in,
    own_files,
    remove_own,
    run_names,
)
from queuesweep.storage.partial_file import PartialFile
from queuesweep.storage.placement import BlockStrip, Placement
from queuesweep.storage.settings import Settings, as_stored, digest, study_id
from queuesweep.storage.sharding import assign_shards, tiling_for

# The version of the workspace's format. Results have a format version of their own.
RUN_FORMAT = 2
SUFFIX = ".run"
_LONGEST_NAME = 230  # leaves room for our suffixes within the usual 255


def this_version() -> str:
    return f"queuesweep {queuesweep.__version__} (kernels {source_hash()})"


def check_format(version: Any, newest: int, origin: Path) -> None:
    """Refuses what was stored in a newer format than this version can read."""
    if version > newest:
        raise InputError(
            f"{origin} has format version {version}, and this queuesweep reads up to "
            f"{newest}: upgrade it"
        )


@dataclass(frozen=True)
class Manifest:
    """The contents of `manifest.json`. The names of the fields are the stored keys."""

    format_version: int
    study_id: str
    kernels: str  # the hash of the kernels that the run began with
    record: dict[str, Any]  # the study
    float32: bool
    zlib: bool
    overwrite: bool  # the user has agreed to replace an existing result
    extents: dict[str, int]  # the size of a block along each dimension
    shards: int | None
    owners: list[int]  # each block's shard
    # Since format 2:
    page: int | None = None  # the page size of the shards' strips; None unless they write in place
    versions: list[str] = field(default_factory=list)  # all that have worked on the run
    sizes: dict[str, int] = field(default_factory=dict)  # of the grid
    variables: dict[str, Any] = field(default_factory=dict)  # each one's type and extra sizes

    @classmethod
    def new(
        cls, plan: Plan, settings: Settings, shards: int | None, folder: Path = Path()
    ) -> "Manifest":
        """Chooses the blocks and shards of a new run, which will be kept in `folder`."""
        tiling = tiling_for(plan, settings, shards)
        stored = as_stored(plan, settings.float32)
        owners, page = assign_shards(stored, tiling, shards) if shards else ([], None)
        return cls(
            RUN_FORMAT,
            study_id(plan, settings),
            source_hash(),
            dict(plan.record),
            bool(settings.float32),
            bool(settings.zlib),
            bool(settings.overwrite),
            tiling.extents,
            shards,
            owners,
            page if page and not settings.zlib and can_share_files(folder) else None,
            [this_version()],
        ).describing(plan)

    def describing(self, plan: Plan) -> "Manifest":
        """This manifest in the current format, with the sizes and variables of the plan.

        Those let a merge work without making the plan, for which it would read all the long axes.
        """
        variables = as_stored(plan, self.float32).variables
        return replace(
            self,
            format_version=RUN_FORMAT,
            versions=self.versions or [f"queuesweep 0.1.0 (kernels {self.kernels})"],
            sizes=plan.sizes,
            variables={name: [v.dtype.str, v.sizes] for name, v in variables.items()},
        )

    def with_versions(self, *versions: str) -> "Manifest":
        return replace(self, versions=list(dict.fromkeys([*self.versions, *versions])))

    @property
    def in_place(self) -> bool:
        """Whether blocks go straight into the file that becomes the result."""
        return bool(self.page if self.shards else not self.zlib)

    def journal_stem(self, shard: int) -> str:
        """The name of a shard's files, without their suffixes."""
        return "result" if self.in_place and not self.shards else f"shard-{shard}"

    @property
    def file_names(self) -> set[str]:
        return run_names(map(self.journal_stem, range(self.shards or 1)), in_place=self.in_place)


class Workspace:
    """The folder of the run that writes `output`. Making this object creates nothing."""

    def __init__(self, output: Path) -> None:
        if not output.name or len(os.fsencode(output.name)) > _LONGEST_NAME:
            raise InputError(
                f"cannot write {output}: give a file name of 1 to {_LONGEST_NAME} bytes"
            )
        self.output = output.resolve() if os.path.islink(output) else output  # noqa: PTH114 (never raises)
        # The path is absolute, since the working directory may change, and workers have their own.
        self.folder = self.output.absolute().with_name(self.output.name + SUFFIX)
        self.inputs = self.folder / "inputs.npz"
        self.partial = self.folder / "result.partial"
        self._publishing_marker = self.folder / "merged.publishing"
        self._cleared_names: set[str] = set()  # of the run that `clear` removed, for its locks

    @property
    def disk(self) -> Path:
        """A folder that exists, on the file system that holds the run or will hold it."""
        return self.folder if self.folder.is_dir() else self.output.parent

    def manifest(self) -> Manifest | None:
        """None if there is no run, or if its manifest is damaged."""
        data = read_checksummed(self.folder / "manifest.json")
        if data is not None:
            check_format(data["format_version"], RUN_FORMAT, self.folder)
        return None if data is None else Manifest(**data)

    def save(self, manifest: Manifest, plan: Plan) -> None:
        if not self.inputs_intact(plan):
            arrays = plan.beside_record()
            with replacing(self.inputs) as temporary, temporary.open("wb") as file:
                np.savez(file, allow_pickle=False, **{f"_{n}": v for n, v in arrays.items()})
        write_checksummed(self.folder / "manifest.json", vars(manifest))

    def long_axis(self, name: str) -> Any:
        """One of the arrays in `inputs.npz`."""
        with np.load(self.inputs) as arrays:
            return arrays[f"_{name}"]

    def inputs_intact(self, plan: Plan) -> bool:
        try:
            return all(
                np.array_equal(self.long_axis(name), values)
                for name, values in plan.beside_record().items()
            )
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return False

    def _recorded_names(self) -> set[str]:
        manifest = self.manifest()
        return manifest.file_names if manifest else set()

    def _our_files(self) -> list[Path]:
        return own_files(self.folder, self._recorded_names())

    def check_can_lock(self) -> None:
        """Refuses a folder in which taking the lock on setting up would harm a user's file."""
        check_names_free(self.folder, lock_names("setup"), self._recorded_names())

    def check_can_hold(self, manifest: Manifest, *, with_inputs: bool = False) -> None:
        """Refuses a folder in which this run would harm a user's file."""
        wanted = manifest.file_names | ({self.inputs.name} if with_inputs else set())
        check_names_free(self.folder, wanted, self._recorded_names())

    def lock(self, name: int | str) -> Path:
        """The path of the lock on a shard, given its number, or on "result" or "setup"."""
        return self.folder / (f"shard-{name}.lock" if isinstance(name, int) else f"{name}.lock")

    def is_in_use(self, *, make_sure: bool = False) -> bool:
        """Whether any process is computing or merging here. `make_sure` is as in `is_held`."""
        locks = (lock for lock in locks_in(self.folder) if lock.stem != "setup")
        return any(is_held(lock, make_sure=make_sure) for lock in locks)

    def has_results(self) -> bool:
        """Whether any block has been journalled."""
        with contextlib.suppress(FileNotFoundError):
            journals = (path for path in self._our_files() if path.suffix == ".journal")
            return any(journal.stat().st_size for journal in journals)
        return False

    def holds_run(self) -> bool:
        """Whether there is an unfinished run here, even one whose manifest is damaged."""
        return not self.is_published() and (self.manifest() is not None or self.has_results())

    def mark_publishing(self, finished: Path) -> None:
        """Records which file is about to be renamed to the result, for `is_published`."""
        write_checksummed(self._publishing_marker, [finished.name, finished.stat().st_size])

    def is_published(self) -> bool:
        """Whether the run renamed its file to the result, but was stopped before clearing up."""
        step = read_checksummed(self._publishing_marker)
        if step is None or (self.folder / step[0]).exists() or not self.output.is_file():
            return False
        return bool(self.output.stat().st_size == step[1])

    def unmark_publishing(self) -> None:
        remove_own(self._publishing_marker)

    def clear(self) -> None:
        """Removes the run's files, except for its locks.

        The order matters if this is interrupted. The manifest says which files are ours, so it
        outlasts all but the marker for `is_published`.
        """
        recorded = self._recorded_names()
        self._cleared_names |= recorded
        order = {"manifest.json": 1, self._publishing_marker.name: 2}
        files = (path for path in own_files(self.folder, recorded) if not is_lock(path))
        for path in sorted(files, key=lambda p: (order.get(p.name, 0), p.suffix != ".journal")):
            with contextlib.suppress(OSError):
                path.unlink()

    def remove_if_unused(self) -> None:
        """Removes the locks if they are free and all that is left of a run, and then the folder.

        `clear` cannot do this, because Windows cannot remove a lock that is being held. A folder
        with a user's files stays, and so does a link to a folder.
        """
        locks = {name for name in self._cleared_names if is_lock(Path(name))}
        with contextlib.suppress(OSError):
            files = own_files(self.folder, locks)
            if all(map(is_lock, files)) and not any(map(is_held, locks_in(self.folder))):
                for path in files:
                    path.unlink(missing_ok=True)
                # Windows would remove a link or a junction, whatever is behind it.
                if self.folder.resolve() == self.folder.parent.resolve() / self.folder.name:
                    self.folder.rmdir()


def consecutive(indices: Sequence[int]) -> Iterator[range]:
    """Splits ascending numbers into ranges of consecutive ones."""
    for numbers in np.split(np.asarray(indices), np.flatnonzero(np.diff(indices) > 1) + 1):
        if len(numbers):
            yield range(int(numbers[0]), int(numbers[-1]) + 1)


@dataclass(frozen=True)
class UnfinishedRun:
    """A run that has begun: its blocks, and where each shard keeps them."""

    workspace: Workspace
    manifest: Manifest
    make_plan: Callable[[], Plan]  # called only if need be, since it may read long axes

    @cached_property
    def plan(self) -> Plan:
        return self.make_plan()

    @cached_property
    def stored(self) -> Plan:
        """The plan with the types that its variables have on disk."""
        return as_stored(self.plan, self.manifest.float32)

    @cached_property
    def tiling(self) -> Tiling:
        return Tiling(self.manifest.sizes, self.manifest.extents)

    @cached_property
    def codec(self) -> BlockCodec:
        manifest = self.manifest
        variables = {
            name: Variable(sizes, {}, np.dtype(kind))
            for name, (kind, sizes) in manifest.variables.items()
        }
        run_id = digest([manifest.study_id, manifest.kernels, manifest.extents])
        return BlockCodec(run_id, self.tiling, variables, manifest.zlib)

    @property
    def points(self) -> int:
        return math.prod(self.manifest.sizes.values())

    @property
    def data_bytes(self) -> int:
        return self.points * sum(self.codec.widths.values())

    @property
    def shards(self) -> range:
        """The numbers of the shards; just 0 for a run without shards."""
        return range(self.manifest.shards or 1)

    @property
    def in_place(self) -> bool:
        return self.manifest.in_place

    @cached_property
    def _owners(self) -> np.typing.NDArray[np.int64]:
        return np.array(self.manifest.owners)

    def blocks_of(self, shard: int) -> Sequence[int]:
        return (
            np.flatnonzero(self._owners == shard).tolist()
            if self.manifest.shards
            else range(len(self.tiling))
        )

    def shard_of(self, index: int) -> int:
        return self.manifest.owners[index] if self.manifest.shards else 0

    def points_of(self, indices: Iterable[int]) -> int:
        return sum(points_in(self.tiling[index]) for index in indices)

    def partial_file(self, path: Path | None = None) -> PartialFile:
        lengths = {name: self.points * width for name, width in self.codec.widths.items()}
        return PartialFile(
            path or self.workspace.partial, lengths, self.manifest.study_id, self.manifest.versions
        )

    def create_partial_file(self) -> None:
        """Makes the file that blocks are written into, unless it is there at its full length."""
        if self.in_place and not self.partial_file().has_full_length():
            for stem in (*map(self.manifest.journal_stem, self.shards), self.merge_marker.stem):
                remove_own(self.workspace.folder / f"{stem}.verified")
            self.partial_file().make(self.stored)

    @property
    def merge_marker(self) -> Path:
        """A file that says that the latest changes to the partial file were made by a merge.

        Without it, a merge that was interrupted would look like tampering to the next one.
        """
        return self.workspace.folder / "merged.verified"

    def placement(self, offsets: dict[str, int]) -> Placement:
        return Placement(self.tiling, self.codec.widths, offsets)

    def checkpoint(self, shard: int) -> Checkpoint:
        indices, strips = self.blocks_of(shard), []
        if self.in_place and (layout := self.partial_file().layout()):
            placement, page = self.placement(layout.offsets), self.manifest.page or 1
            strips = [BlockStrip(placement, blocks, page) for blocks in consecutive(indices)]
        journal = self.workspace.folder / f"{self.manifest.journal_stem(shard)}.journal"
        result = self.workspace.partial if self.in_place else None
        return Checkpoint(self.codec, self.manifest.record, indices, journal, result, strips)

    def checkpoints(self) -> list[Checkpoint]:
        return [self.checkpoint(shard) for shard in self.shards]
