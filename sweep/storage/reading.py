"""Opens results, finished or not."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from queuesweep.engine.datasets import from_blocks
from queuesweep.engine.evaluation import Arrays
from queuesweep.inputs.sources import Block, sizes_of
from queuesweep.models.status import PENDING
from queuesweep.storage.loading import load_run, open_file
from queuesweep.storage.workspace import UnfinishedRun, Workspace


class _FinishedBlocks:
    def __init__(self, run: UnfinishedRun) -> None:
        self.run = run
        checkpoints = [run.checkpoint(share) for share in run.shares]
        self.homes = {
            index: checkpoint for checkpoint in checkpoints for index in checkpoint.entries
        }

    def __call__(self, block: Block) -> Arrays:
        index = self.run.tiling.index_of(block)
        return (self.homes[index].read(index) if index in self.homes else None) or {
            name: np.full(
                (*sizes_of(block).values(), *variable.sizes.values()),
                PENDING if name == "status" else np.nan,
                variable.dtype,
            )
            for name, variable in self.run.stored.variables.items()
        }


def open_any(path: Path, *, indexes: bool = False) -> xr.Dataset:
    workspace = Workspace(path)
    if path.exists() or not workspace.folder.is_dir():
        return open_file(path, indexes=indexes)
    run = load_run(workspace)
    return from_blocks(run.stored, run.tiling, _FinishedBlocks(run)).assign_attrs(
        unfinished="points with the status pending are NaN"
    )


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """A result, read lazily. What an unfinished one lacks is NaN, with the status `pending`."""
    return open_any(Path(path), indexes=True)
