"""Opens a finished result, and recovers the study of a file or of an unfinished run."""

from __future__ import annotations

import contextlib
import ctypes
import json
import mmap
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from queuesweep.engine.attributes import FORMAT_VERSION
from queuesweep.engine.checking import make_plan
from queuesweep.engine.plan import Plan
from queuesweep.errors import InputError, RunError
from queuesweep.inputs.request import Request
from queuesweep.inputs.study_files import read_study, request_from
from queuesweep.models.chains.lookup import runnable
from queuesweep.storage.filesystems import is_locked
from queuesweep.storage.library_lock import LibraryLock
from queuesweep.storage.netcdf import netcdf_can_name
from queuesweep.storage.workspace import SUFFIX, Manifest, UnfinishedRun, Workspace, check_format

if TYPE_CHECKING:
    import xarray as xr

_SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
_UNREADABLE = (OSError, ValueError, RuntimeError)


def is_netcdf(path: Path) -> bool:
    try:
        if path.is_file():
            with path.open("rb") as file:
                return file.read(4) in _SIGNATURES
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return False


def _open_mapped(path: Path, mode: Literal["r"]) -> Any:
    """From a map of the file, the library needs neither its name nor a lock on it."""
    import netCDF4

    with path.open("rb") as file:
        image = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    # netCDF4 never lets go of memory that it fails to open, and Windows cannot replace a file that
    # is mapped. So it gets a view that does not keep us from closing the map.
    address = np.frombuffer(image, np.uint8).ctypes.data
    view: Any = (ctypes.c_char * len(image)).from_address(address)
    view.image = image  # which then lasts as long as the library holds the view
    try:
        return netCDF4.Dataset("result", mode, memory=view)
    except OSError:
        image.close()
        raise


def _dataset(path: Path, **options: Any) -> xr.Dataset:
    is_locked(path, shared=True)  # before HDF5 loads, which must learn if there are no locks
    import xarray as xr  # slow, and a new run never needs it

    lock = LibraryLock()
    with lock:
        if netcdf_can_name(path):
            with contextlib.suppress(OSError):
                return xr.open_dataset(path.absolute(), engine="netcdf4", lock=lock, **options)
        # Unlike an open file, its manager can be sent to a worker.
        manager = xr.backends.CachingFileManager(_open_mapped, path.absolute(), mode="r", lock=lock)
        store = xr.backends.NetCDF4DataStore(manager, lock=lock)  # type: ignore[no-untyped-call]
        return xr.open_dataset(store, **options)


def open_file(path: Path, *, indexes: bool = False) -> xr.Dataset:
    """A finished result, of which nothing is read until it is used."""
    if not is_netcdf(path):
        raise InputError(
            f"{path} is not a netCDF result file"
            if path.exists()
            else f"there is no result or unfinished run at {path}"
        )
    try:
        result = _dataset(path, create_default_indexes=indexes, cache=False, decode_timedelta=False)
    except _UNREADABLE as error:
        if is_locked(path, shared=True):
            raise RunError(
                f"{path} is locked by another process, which is changing it: close it there first"
            ) from None
        raise InputError(f"{path} is damaged: {error}") from None
    try:
        check_format(result.attrs.get("format_version", 0), FORMAT_VERSION, path)
    except InputError:
        result.close()
        raise
    return result


def _damaged(workspace: Workspace) -> RunError:
    return RunError(
        f"the records in {workspace.folder} are damaged. "
        "Run the study again with the same command: its intact blocks are kept."
    )


def _manifest_of(workspace: Workspace) -> Manifest:
    manifest = workspace.manifest()
    if manifest is None:
        if workspace.has_results():
            raise _damaged(workspace)
        raise InputError(f"there is no result or unfinished run at {workspace.output}")
    return manifest


def _run_request(workspace: Workspace, manifest: Manifest) -> Request:
    try:
        return request_from(
            manifest.record, str(workspace.folder), workspace.folder, workspace.long_axis
        )
    except (OSError, EOFError, zipfile.BadZipFile, InputError):
        raise _damaged(workspace) from None


def load_run(workspace: Workspace) -> UnfinishedRun:
    manifest = _manifest_of(workspace)
    run = UnfinishedRun(workspace, manifest, lambda: make_plan(_run_request(workspace, manifest)))
    return run if manifest.variables else replace(run, manifest=manifest.describing(run.plan))


def record_in(result: xr.Dataset, path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(result.attrs["study"]))
    except (KeyError, ValueError, TypeError):
        raise InputError(f"{path} holds no study: it was not written by queuesweep") from None


def is_run_folder(path: Path) -> bool:
    return path.is_dir() and path.name.endswith(SUFFIX)


def load_request(path: Path) -> Request:
    if is_run_folder(path):
        workspace = Workspace(path.with_suffix(""))
        return _run_request(workspace, _manifest_of(workspace))
    if not is_netcdf(path):
        return read_study(path)
    with open_file(path) as result:

        def beside_record(name: str) -> Any:
            return result.attrs[name] if name in result.attrs else result[name].values

        return request_from(record_in(result, path), str(path), path.parent, beside_record)


def load_plan(path: Path, *, skip_invalid: bool = False) -> Plan:
    request = load_request(path)
    request = replace(request, model=runnable(request.model))
    return make_plan(replace(request, skip_invalid=True) if skip_invalid else request)
