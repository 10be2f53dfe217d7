"""Numbers out of files, read in bulk and never beyond what the file holds."""

from __future__ import annotations

import codecs
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import numpy.typing as npt

from prstokes_fenicsx._types import Table


class MissingFileError(ValueError, FileNotFoundError):
    """A file that does not exist, for those who catch bad input and those who catch I/O errors."""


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


def without_byte_order_mark(data: bytes) -> bytes:
    """Drop a byte-order mark, and turn the text into UTF-8 if it marks another encoding."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", errors="replace").encode()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def parse_numbers(text: bytes | str, dtype: npt.DTypeLike, where: str) -> Table:
    """The numbers in ``text``, which white space separates."""
    if not text or text.isspace():
        return np.empty(0, dtype=dtype)
    with warnings.catch_warnings():
        # Before version 2.3, NumPy only warns and returns what it has read so far.
        warnings.simplefilter("error", DeprecationWarning)
        try:
            return np.fromstring(text, dtype=dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            kind = "whole numbers" if np.issubdtype(dtype, np.integer) else "numbers like -1.5e3"
            raise ValueError(f"{where} holds text other than {kind}") from None


def whole(values: Table, where: str) -> Table:
    """Convert to 64-bit integers, refusing what that would change."""
    if values.dtype.kind == "f" and not np.all((abs(values) < 2**53) & (values == values.round())):
        raise ValueError(
            f"{where} is corrupt: a count or an index is too large or not a whole number"
        )
    if values.dtype.kind == "u" and np.any(values > np.iinfo(np.int64).max):
        raise ValueError(f"{where} is corrupt: a count or an index is more than any file can hold")
    return values.astype(np.int64, copy=False)


def leading_run(numbers: Table, width: int, columns: Sequence[int]) -> Table:
    """The records of ``width`` numbers at the start that agree with the first in ``columns``.

    This splits a list of records of several lengths in a time proportional to its size, with a
    step for each change of length rather than for each record.
    """
    records = numbers[: len(numbers) // width * width].reshape(-1, width)
    start = 1
    while start < len(records):
        stop = 4 * start + 64
        differs = (records[start:stop, columns] != records[0, columns]).any(axis=1)
        if differs.any():
            return records[: start + int(differs.argmax())]
        start = stop
    return records
