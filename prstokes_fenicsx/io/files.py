"""The bytes of a file: found, unpacked within a limit, and freed of a byte-order mark."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_GZIP = b"\x1f\x8b"
_LIMIT_VARIABLE = "PRSTOKES_UNPACK_LIMIT_MB"
# Meshes shrink by a factor of 3 to 20, and runs of one byte by 1000 or more.
_LARGEST_RATIO = 100
# This much harms no machine, however small the file that it came from.
_HARMLESS_MB = 64


class MissingFileError(ValueError, FileNotFoundError):
    """A file that does not exist, for those who catch bad input and those who catch I/O errors."""


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Put the file's name in front of the errors about its contents."""
    try:
        yield
    except ValueError as error:
        kind = MissingFileError if isinstance(error, MissingFileError) else ValueError
        raise kind(f"Cannot read {path}: {error}.") from None


class UnpackLimit:
    """How many bytes may still come out of compressed data."""

    def __init__(self, file: Path) -> None:
        """Start with the allowance for what is stored in ``file``."""
        megabytes = os.environ.get(_LIMIT_VARIABLE) or str(_HARMLESS_MB)
        if not megabytes.isdecimal():
            raise ValueError(f"{_LIMIT_VARIABLE} must be a whole number, not {megabytes!r}")
        self._harmless = int(megabytes) * 10**6
        self._stored: dict[Path, int] = {}
        self._spent = 0
        self.allow_for(file)

    def allow_for(self, file: Path) -> None:
        """Add the allowance for what is stored in a further file."""
        self._stored[file.resolve()] = file.stat().st_size

    def spend(self, size: int) -> None:
        """Account for ``size`` unpacked bytes, or refuse them."""
        self._spent += size
        limit = max(self._harmless, _LARGEST_RATIO * sum(self._stored.values()))
        if self._spent > limit:
            raise ValueError(
                f"it unpacks to more than the limit of {limit // 10**6} MB, which is far more "
                f"than a mesh of its size would. If you trust it, raise {_LIMIT_VARIABLE}"
            )


def read_bytes(path: Path, limit: int = -1) -> bytes:
    """The first ``limit`` bytes of a file that must exist and not be empty; by default all."""
    try:
        with path.open("rb") as file:
            data = file.read(limit)
    except FileNotFoundError:
        raise MissingFileError(f"the file {path.absolute()} does not exist") from None
    except OSError as error:
        raise ValueError(f"{path} cannot be opened: {error.strerror}") from None
    if not data or data.isspace():
        raise ValueError(f"the file {path.name} is empty")
    return data


def read_unpacked(path: Path, limit: int = -1) -> bytes:
    """Like `read_bytes`, but undo gzip, and turn text with a byte-order mark into plain UTF-8."""
    data = _gunzip(path, limit) if is_gzip(path) else read_bytes(path, limit)
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", errors="replace").encode()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def is_gzip(path: Path) -> bool:
    """Whether the file is compressed with gzip."""
    return read_bytes(path, 4096).startswith(_GZIP)


def _gunzip(path: Path, limit: int) -> bytes:
    """The first ``limit`` unpacked bytes, or all of them."""
    allowance, unpacked = UnpackLimit(path), io.BytesIO()
    try:
        with gzip.open(path) as file:
            if limit >= 0:
                return file.read(limit)
            while piece := file.read(2**20):
                allowance.spend(len(piece))
                unpacked.write(piece)
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"its gzip data are truncated or corrupt ({error})") from None
    return unpacked.getvalue()
