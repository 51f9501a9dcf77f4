"""What differs between file systems: locks, syncing, reserving space, and sharing a file."""

import ctypes
import errno
import os
import sys
from pathlib import Path
from typing import BinaryIO

from queuesweep.storage import windows

_ALREADY_LOCKED = (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES)
_UNSUPPORTED = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY, errno.ENOSYS)
_LOCAL_SYSTEMS = {
    *("ext2", "ext3", "ext4", "xfs", "btrfs", "bcachefs", "f2fs", "jfs", "zfs", "ufs"),
    *("tmpfs", "ramfs", "overlay", "apfs", "hfs"),
    *("ntfs", "ntfs3", "refs", "exfat", "fat32", "vfat", "msdos"),
}
_NFS = {"nfs", "nfs4"}
_PARALLEL_SYSTEMS = {"lustre", "gpfs", "beegfs", "ceph", "panfs", "wekafs", "gfs2", "ocfs2"}


def try_lock(descriptor: int, *, shared: bool = False) -> bool | None:
    """Tries for the system's lock on an open file, without waiting.

    Returns whether we got it, or None if the file system has no such locks.
    """
    try:
        if sys.platform == "win32":
            import msvcrt

            if shared:
                return None
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _ALREADY_LOCKED:
            return False
        # There are no locks here: Lustre then says ENOSYS, NFS ENOLCK, and Cray's DVS 524. HDF5
        # fails on all but the first of these, unless this variable is set when it loads.
        os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
        return None
    return True


def is_locked(path: Path, *, shared: bool = False) -> bool | None:
    """Whether another process's lock keeps us from taking one; None if that cannot be told."""
    try:
        with path.open("rb" if shared and sys.platform != "win32" else "r+b") as file:
            got = try_lock(file.fileno(), shared=shared and sys.platform != "win32")
    except FileNotFoundError:
        return False
    except OSError:
        return None
    return None if got is None else not got


def filesystem_type(path: Path) -> str:
    """The type of the file system that holds a path, such as ext4 or nfs4; empty if unknown."""
    import psutil

    try:
        mounts = psutil.disk_partitions(all=True)
    except (OSError, ValueError):
        return ""
    # Windows gives a network drive the type of the server's own disk.
    kinds = {
        Path(mount.mountpoint): "smb" if "remote" in mount.opts.split(",") else mount.fstype.lower()
        for mount in mounts
    }
    place = path.resolve()
    return next((kinds[folder] for folder in (place, *place.parents) if folder in kinds), "")


def can_share_files(folder: Path) -> bool:
    """Whether processes on several nodes can each write their own pages of one file.

    Any other file system may cache or upload a file whole, so one node's copy replaces another's.
    """
    return filesystem_type(folder) in _LOCAL_SYSTEMS | _NFS | _PARALLEL_SYSTEMS


def has_one_clock(folder: Path) -> bool:
    """Whether files are known to be dated by one clock, and not by that of the node that writes."""
    return filesystem_type(folder) in _LOCAL_SYSTEMS | _NFS


def sharing_flags(folder: Path) -> int:
    """The flags with which to open a file that other nodes are writing too.

    Linux's NFS client widens a write to all the pages that it has cached together (a folio), which
    may include another node's. It does not do so for a synchronous write.
    """
    return getattr(os, "O_DSYNC", 0) if filesystem_type(folder) in _NFS else 0


def boot_id() -> str:
    """Tells whether two processes run on one machine, and so share its page cache.

    It is empty if the system does not say.
    """
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    except OSError:
        return ""


def write_at(file: BinaryIO, offset: int, data: memoryview) -> None:
    file.seek(offset)
    while data:
        data = data[file.write(data) :]


def read_at(file: BinaryIO, offset: int, into: memoryview) -> bool:
    """Fills `into` from that offset. Returns False if the file ends first."""
    file.seek(offset)
    while into and (count := file.readinto(into)):  # type: ignore[attr-defined]
        into = into[count:]
    return not into


def drop_page_cache(file: BinaryIO, offset: int = 0, length: int = 0) -> None:
    """Asks the system to start writing the changed pages to disk, and to free the others."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(file.fileno(), offset, length, os.POSIX_FADV_DONTNEED)


def sync_to_disk(descriptor: int) -> None:
    """Waits until a file's changes would survive a loss of power."""
    if sys.platform != "win32":
        import fcntl

        # On macOS, `fsync` leaves them in the drive's own cache.
        if (full_sync := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
            try:
                fcntl.fcntl(descriptor, full_sync)
                return
            except OSError as error:
                if error.errno not in _UNSUPPORTED:
                    raise
    os.fsync(descriptor)


def allow_holes(file: BinaryIO) -> None:
    """Lets us write far into a file without waiting for zeros. Only Windows has to be asked."""
    if sys.platform == "win32":
        windows.make_sparse(file.fileno())


def set_length(file: BinaryIO, size: int) -> None:
    """Gives an unbuffered file a length, and writes nothing."""
    allow_holes(file)
    if sys.platform == "win32":
        windows.set_end(file.fileno(), size)
    else:
        file.truncate(size)


def reserve(file: BinaryIO, size: int) -> None:
    """Gives a file its length and, where that is quick, its space, so a full disk shows at once."""
    set_length(file, size)
    # We avoid posix_fallocate, which falls back on writing to every page of the file.
    if sys.platform == "linux" and size:
        allocate = ctypes.CDLL(None, use_errno=True).fallocate
        failed = allocate(file.fileno(), 0, ctypes.c_int64(0), ctypes.c_int64(size))
        if failed and (code := ctypes.get_errno()) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(code, os.strerror(code))
