"""Creates netCDF-4 files that xarray, ncdump and NCO all read.

The library writes only a **template**: a file with the dimensions, coordinates and attributes of a
result, and with room for its values. Blocks are put into that room later, without the library.

netCDF4 and h5py are imported only where they are used. HDF5 decides whether to lock files as it
loads, and by then `filesystems.try_lock` must have found out whether there are locks.
"""

from __future__ import annotations

import contextlib
import errno
import io
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from queuesweep.engine.attributes import global_attrs, variable_attrs
from queuesweep.engine.plan import Plan
from queuesweep.engine.tiling import Tiling
from queuesweep.errors import RunError
from queuesweep.grid.coordinates import Coordinate
from queuesweep.grid.sources import pieces_of
from queuesweep.models.corrections import CORRECTIONS
from queuesweep.storage.filesystems import allow_holes, is_locked, set_length
from queuesweep.storage.library_lock import LibraryLock
from queuesweep.storage.ownership import create_own, open_own, remove_own

if TYPE_CHECKING:
    import netCDF4

VERSION_SEPARATOR = ", "
# On Windows, netCDF4 passes a name in UTF-8 to a library that reads it in the system's code page.
_NAME_ENCODING = "ascii" if sys.platform == "win32" else "utf-8"


def netcdf_can_name(path: Path) -> bool:
    """Whether the library can open this path, in which it would take a backslash for a slash."""
    name = path.absolute().as_posix()
    try:
        name.encode(_NAME_ENCODING)
    except UnicodeEncodeError:
        return False
    return "\\" not in name


def _write_coordinate(file: netCDF4.Dataset, name: str, coordinate: Coordinate) -> None:
    source, attrs = coordinate.source, dict(variable_attrs(coordinate.attrs))
    kind = source.read({dim: slice(0, 1) for dim in source.dims}).dtype
    if kind.kind == "M":
        dates = source.read()
        variable = file.createVariable(name, np.float64, source.dims, fill_value=False)
        variable[...] = (dates - dates.flat[0]) / np.timedelta64(1, "s")
        attrs |= {
            "units": f"seconds since {dates.flat[0].astype('M8[s]')}",
            "calendar": "proleptic_gregorian",
        }
        attrs |= {"standard_name": "time", "units_metadata": "leap_seconds: none"}
    elif kind.kind not in "biuf":
        # NCO crashes on variable-length strings, so labels are arrays of characters.
        labels = np.char.encode(source.read().astype(str), "utf-8")
        file.createDimension(f"{name}_characters", labels.itemsize)
        variable = file.createVariable(name, "S1", (*source.dims, f"{name}_characters"))
        variable[...] = np.ascontiguousarray(labels)[..., None].view("S1").reshape(variable.shape)
        attrs["_Encoding"] = "utf-8"
    else:
        variable = file.createVariable(
            name, np.int8 if kind.kind == "b" else kind, source.dims, fill_value=False
        )
        for block in pieces_of(source.sizes):
            variable[(*block.values(), ...)] = source.read(block)
        attrs |= {"dtype": "bool"} if kind.kind == "b" else {}
    variable.setncatts(attrs)


@contextlib.contextmanager
def _new_file(
    path: Path, plan: Plan, attrs: Mapping[str, Any], chunks: Tiling | None
) -> Iterator[netCDF4.Dataset]:
    """Creates the file with its coordinates and empty variables, and keeps it open."""
    import netCDF4

    try:
        with LibraryLock(), netCDF4.Dataset(path, "w", format="NETCDF4") as file:
            if chunks is None:
                with open_own(path) as created_file:  # only now, since creating a file undoes this
                    allow_holes(created_file)
            file.set_fill_off()
            file.setncatts(global_attrs(plan) | dict(attrs))
            own_sizes = {
                dim: size
                for variable in plan.variables.values()
                for dim, size in variable.sizes.items()
            }
            for dim, size in (plan.sizes | own_sizes).items():
                file.createDimension(dim, size)
            for name, coordinate in plan.coords.items():
                _write_coordinate(file, name, coordinate)
            for name, variable in plan.variables.items():
                dims = (*plan.sizes, *variable.sizes)
                layout: dict[str, Any] = {"contiguous": bool(dims)}
                if chunks is not None and dims:
                    sides = [*(chunks.extents[dim] for dim in plan.sizes), *variable.sizes.values()]
                    layout = {
                        "compression": "zlib",
                        "complevel": 1,
                        "shuffle": True,
                        "chunksizes": sides,
                        "chunk_cache": 2**20,
                    }
                created = file.createVariable(
                    name, variable.dtype, dims, fill_value=False, **layout
                )
                created.setncatts(variable_attrs(variable.attrs))
                others = [
                    n
                    for n, c in plan.coords.items()
                    if c.source.dims != (n,) and set(c.source.dims) <= set(dims)
                ]
                if others:
                    created.setncattr("coordinates", " ".join(others))
            yield file
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):
            raise
        # HDF5 hides the cause, and a failed write to a new file is nearly always a full disk.
        raise OSError(errno.EIO, f"{error}; the disk may be full") from error


def _write_template(
    path: Path,
    plan: Plan,
    study_id: str,
    attrs: Mapping[str, Any] | None = None,
    chunks: Tiling | None = None,
) -> dict[str, int]:
    """Writes a template, and returns the byte offset at which each variable's values belong.

    With `chunks` the variables are compressed, so their values have no fixed offsets.
    """
    import h5py

    with _new_file(path, plan, {"study_id": study_id, **(attrs or {})}, chunks) as file:
        if chunks is not None:
            return {}
        for name in plan.variables:
            # HDF5 allocates a variable's space only at the first write to it.
            file[name][(0,) * file[name].ndim or ...] = 0
    with LibraryLock(), h5py.File(path, "r", locking=False) as file:
        return {name: int(file[name].id.get_offset()) for name in plan.variables}


def version_attrs(versions: Sequence[str]) -> dict[str, Any]:
    """The attributes that say which versions wrote a result, and which corrections it has."""
    return {"versions": VERSION_SEPARATOR.join(versions), "corrections": len(CORRECTIONS)}


@contextlib.contextmanager
def temporary_template(
    beside: Path, stored: Plan, study_id: str, versions: Sequence[str], chunks: Tiling | None = None
) -> Iterator[tuple[Path, dict[str, int]]]:
    """Gives the path of a template and the offsets of its variables, and removes it afterwards.

    It is made next to `beside` if the library can write there, and else in a temporary folder.
    """
    path = beside.with_suffix(".skeleton")
    with contextlib.ExitStack() as stack:
        stack.callback(remove_own, path)
        with create_own(path) as file:
            # If files may not be this large, we learn so here, with a clearer error than HDF5's.
            set_length(file, 0 if chunks else stored.result_bytes)
            set_length(file, 0)
        if not _netcdf_can_write(path):
            path = stack.enter_context(_temporary_file(instead_of=path))
        attrs = version_attrs(versions) | {"corrections": np.int32(len(CORRECTIONS))}
        yield path, _write_template(path, stored, study_id, attrs, chunks)


def _temporary_folders() -> Iterator[str | None]:
    """The usual one, as None, and then those that do not have the user's name in their path."""
    yield None
    if sys.platform == "win32":
        yield from filter(None, map(os.environ.get, ("PROGRAMDATA", "PUBLIC")))
    else:
        yield from ("/tmp", "/var/tmp")


@contextlib.contextmanager
def _temporary_file(instead_of: Path) -> Iterator[Path]:
    """An empty file that the library can write, in a folder of its own."""
    for parent in _temporary_folders():
        with contextlib.ExitStack() as stack:
            try:
                folder = tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True)
                (path := Path(stack.enter_context(folder), "skeleton")).touch()
            except OSError:
                continue
            if _netcdf_can_write(path):
                yield path
                return
    raise RunError(
        f"HDF5 cannot write in {instead_of.parent} or in a temporary folder: it needs file locks, "
        f"and names in {_NAME_ENCODING.upper()} with no backslash. Set TMPDIR to such a folder. "
        "If the file system has no locks, set HDF5_USE_FILE_LOCKING=FALSE before Python starts."
    )


def _netcdf_can_write(path: Path) -> bool:
    """Whether the library can write in the folder of this existing file."""
    if not netcdf_can_name(path):
        return False
    if is_locked(path, shared=True) is None:  # HDF5 may or may not insist on a lock
        import netCDF4

        probe = path.with_suffix(".probe")
        create_own(probe).close()
        try:
            with LibraryLock():
                netCDF4.Dataset(probe, "w").close()
        except OSError:
            return False
        finally:
            remove_own(probe)
    return True


def create_compressed(
    path: Path, stored: Plan, study_id: str, versions: Sequence[str], tiling: Tiling
) -> None:
    """Creates a compressed result that has no chunks yet."""
    with (
        temporary_template(path, stored, study_id, versions, tiling) as (template, _),
        template.open("rb") as source,
        io.BufferedWriter(create_own(path)) as copy,
    ):
        # A file that was moved out of a temporary folder could keep that folder's permissions.
        shutil.copyfileobj(source, copy)


def copy_attributes(path: Path, template: Path) -> bool:
    """Gives a file the attributes of a template, and leaves its values where they are.

    Returns False if the two have different variables, or if the library cannot open the file.
    """
    open_own(path).close()  # the library would follow a link
    if not _netcdf_can_write(path) or is_locked(path):
        return False
    import netCDF4

    def structure(file: Any) -> dict[str, Any]:
        return {name: (v.dtype, v.dimensions, v.shape) for name, v in file.variables.items()}

    with LibraryLock(), netCDF4.Dataset(template) as new, netCDF4.Dataset(path, "a") as old:
        if structure(old) != structure(new):
            return False
        pairs: list[tuple[Any, Any]] = [(old, new), *((old[n], new[n]) for n in new.variables)]
        for ours, theirs in pairs:
            for name in set(ours.ncattrs()) - set(theirs.ncattrs()):
                ours.delncattr(name)
            ours.setncatts({name: theirs.getncattr(name) for name in theirs.ncattrs()})
    return True
