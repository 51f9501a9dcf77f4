"""Lengthens a file on Windows without writing zeros, for which Python has no call.

There `truncate` writes every zero. NTFS also fills the gap before a write far into a file, unless
the file is sparse.
"""

import sys

if sys.platform == "win32":
    import ctypes
    import msvcrt
    from ctypes import wintypes

    _FSCTL_SET_SPARSE, _FILE_END_OF_FILE_INFO = 0x900C4, 6
    _kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)

    def _handle(descriptor: int) -> wintypes.HANDLE:
        return wintypes.HANDLE(msvcrt.get_osfhandle(descriptor))

    def make_sparse(descriptor: int) -> None:
        """It does nothing on a file system that has no sparse files, such as FAT."""
        unused = ctypes.byref(wintypes.DWORD())
        _kernel32.DeviceIoControl(
            _handle(descriptor), _FSCTL_SET_SPARSE, None, 0, None, 0, unused, None
        )

    def set_end(descriptor: int, size: int) -> None:
        end = ctypes.c_int64(size)
        if not _kernel32.SetFileInformationByHandle(
            _handle(descriptor), _FILE_END_OF_FILE_INFO, ctypes.byref(end), ctypes.sizeof(end)
        ):
            raise ctypes.WinError(ctypes.get_last_error())
