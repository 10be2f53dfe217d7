"""One limit on what all the files of a mesh may unpack to."""

from __future__ import annotations

from pathlib import Path

from prstokes_fenicsx.io.files import UnpackLimit, read_unpacked


class Unpacker:
    """Reads the files of one mesh, and keeps account of the bytes that come out of them.

    A file adds to the allowance once, but is paid for each time that it is read. So a file that
    names another many times cannot fill the memory. Only the rank that parses keeps the account.
    """

    def __init__(self) -> None:
        self._limit: UnpackLimit | None = None

    def spend(self, path: Path, size: int) -> None:
        """Account for ``size`` bytes that come out of the file ``path``, or refuse them."""
        self._limit = self._limit or UnpackLimit(path)
        self._limit.allow_for(path)
        self._limit.spend(size)

    def read(self, path: Path) -> bytes:
        """The whole of a file, as `read_unpacked` gives it."""
        data = read_unpacked(path)
        self.spend(path, len(data))
        return data
