"""The folder OUT.nc.run, which holds everything about an unfinished run."""

import contextlib
import heapq
import os
import re
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from queuesweep.engine.attributes import FORMAT_VERSION
from queuesweep.engine.plan import Plan
from queuesweep.engine.tiling import Tiling, cost_of, points_in
from queuesweep.errors import InputError
from queuesweep.inputs.records import variables_named
from queuesweep.kernels.fingerprint import source_hash
from queuesweep.storage.checkpoints import Checkpoint
from queuesweep.storage.files import read_sealed, replacing, write_sealed
from queuesweep.storage.locks import is_held
from queuesweep.storage.placement import InResult, OneAfterAnother
from queuesweep.storage.settings import Settings, as_stored, digest, study_id

SUFFIX = ".run"
_BLOCKS_PER_SHARD = 16
_LONGEST_NAME = 230  # leaves room for our suffixes within the usual 255
_OUR_FILES = re.compile(
    r"(manifest\.json|inputs\.npz|(shard-\d+|result|merged)\.\w+|setup\.lock|\..+\.tmp)"
)


@dataclass(frozen=True)
class Manifest:
    format_version: int
    study_id: str
    kernels: str
    record: dict[str, Any]
    float32: bool
    zlib: bool
    overwrite: bool  # the user has agreed to replace an existing result
    extents: dict[str, int]
    shards: int | None
    owners: list[int]  # each block's shard

    @classmethod
    def new(cls, plan: Plan, settings: Settings, shards: int | None) -> "Manifest":
        tiling = tiling_for(plan, settings, shards)
        owners = _balanced(plan, tiling, shards) if shards else []
        return cls(
            FORMAT_VERSION,
            study_id(plan, settings),
            source_hash(),
            dict(plan.record),
            bool(settings.float32),
            bool(settings.zlib),
            bool(settings.overwrite),
            tiling.extents,
            shards,
            owners,
        )


def tiling_for(plan: Plan, settings: Settings, shards: int | None) -> Tiling:
    return Tiling.of(
        plan, settings.block_size, at_least=_BLOCKS_PER_SHARD * shards if shards else 1
    )


def _balanced(plan: Plan, tiling: Tiling, shards: int) -> list[int]:
    """Gives each block, the costliest first, to the shard with the least so far."""
    costs = np.fromiter((cost_of(plan, block) for block in tiling), np.float64)
    loads, owners = [(0.0, shard) for shard in range(shards)], [0] * len(costs)
    for index in np.argsort(-costs, kind="stable"):
        load, owners[index] = loads[0]
        heapq.heapreplace(loads, (load + costs[index], owners[index]))
    return owners


def check_format(version: Any, origin: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{origin} has format version {version}, and this queuesweep reads up to "
            f"{FORMAT_VERSION}: upgrade it"
        )


class Workspace:
    def __init__(self, output: Path) -> None:
        if not output.name or len(os.fsencode(output.name)) > _LONGEST_NAME:
            raise InputError(
                f"cannot write {output}: give a file name of 1 to {_LONGEST_NAME} bytes"
            )
        self.output = output.resolve() if os.path.islink(output) else output  # noqa: PTH114 (never raises)
        self.folder = self.output.with_name(self.output.name + SUFFIX)
        self.inputs = self.folder / "inputs.npz"

    def manifest(self) -> Manifest | None:
        """None if there is no run, or if its manifest is damaged."""
        data = read_sealed(self.folder / "manifest.json")
        if data is not None:
            check_format(data["format_version"], self.folder)
        return None if data is None else Manifest(**data)

    def save(self, manifest: Manifest, plan: Plan) -> None:
        if long_axes := {
            name: plan.coords[name].source.read() for name in variables_named(plan.record)
        }:
            with replacing(self.inputs) as temporary, temporary.open("wb") as file:
                np.savez(
                    file,
                    allow_pickle=False,
                    **{f"_{name}": values for name, values in long_axes.items()},
                )
        write_sealed(self.folder / "manifest.json", asdict(manifest))

    def long_axis(self, name: str) -> Any:
        with np.load(self.inputs) as arrays:
            return arrays[f"_{name}"]

    def inputs_intact(self, plan: Plan) -> bool:
        try:
            return all(
                np.array_equal(self.long_axis(name), plan.coords[name].source.read())
                for name in variables_named(plan.record)
            )
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return False

    def lock(self, name: int | str) -> Path:
        return self.folder / (f"shard-{name}.lock" if isinstance(name, int) else f"{name}.lock")

    def is_in_use(self) -> bool:
        return any(is_held(lock) for lock in self.folder.glob("*.lock") if lock.stem != "setup")

    def has_results(self) -> bool:
        return any(journal.stat().st_size for journal in self.folder.glob("*.journal"))

    def holds_run(self) -> bool:
        """Even one whose manifest is damaged."""
        return self.manifest() is not None or self.has_results()

    def clear(self, *, keep_locks: bool = False) -> None:
        """Removes our own files, and the folder if it then is empty."""
        with contextlib.suppress(OSError):
            for path in sorted(self.folder.iterdir()):
                if _OUR_FILES.fullmatch(path.name) and not (keep_locks and path.suffix == ".lock"):
                    path.unlink(missing_ok=True)
            self.folder.rmdir()


@dataclass(frozen=True)
class UnfinishedRun:
    workspace: Workspace
    manifest: Manifest
    plan: Plan

    @cached_property
    def stored(self) -> Plan:
        return as_stored(self.plan, self.manifest.float32)

    @cached_property
    def tiling(self) -> Tiling:
        return Tiling(self.plan.sizes, self.manifest.extents)

    @property
    def shares(self) -> range:
        """The shards; a run without shards is a single share."""
        return range(self.manifest.shards or 1)

    @property
    def in_place(self) -> bool:
        """Whether blocks go straight into the file that becomes the result."""
        return self.manifest.shards is None and not self.manifest.zlib

    @cached_property
    def _owners(self) -> np.typing.NDArray[np.int64]:
        return np.array(self.manifest.owners)

    def blocks_of(self, share: int) -> Sequence[int]:
        return (
            np.flatnonzero(self._owners == share).tolist()
            if self.manifest.shards
            else range(len(self.tiling))
        )

    def points_of(self, indices: Iterable[int]) -> int:
        return sum(points_in(self.tiling[index]) for index in indices)

    def data_file(self, share: int) -> Path:
        return self.workspace.folder / (
            "result.partial" if self.in_place else f"shard-{share}.data"
        )

    def checkpoint(self, share: int, *, to_write: bool = False) -> Checkpoint:
        manifest, indices, data = self.manifest, self.blocks_of(share), self.data_file(share)
        placement: InResult | OneAfterAnother | None
        if not self.in_place:
            placement = OneAfterAnother(self.stored, self.tiling, indices)
        elif to_write:
            placement = InResult.prepared(data, self.stored, self.tiling, manifest.study_id)
        else:
            placement = InResult.recorded(data, self.stored, self.tiling)
        run_id = digest([manifest.study_id, manifest.kernels, manifest.extents])
        return Checkpoint(
            self.stored, self.tiling, indices, data, data.with_suffix(".journal"), placement, run_id
        )
