"""XML and numbers out of text, read in bulk and never beyond what the file holds."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np
import numpy.typing as npt

from prstokes_fenicsx._base.types import Table


@contextmanager
def refusing_bad_xml() -> Iterator[None]:
    """Turn the complaints of an XML parser into a ``ValueError``."""
    try:
        yield
    except (ElementTree.ParseError, expat.ExpatError, LookupError) as error:
        raise ValueError(f"the XML is truncated or corrupt ({error})") from None


def parse_xml(data: bytes) -> ElementTree.Element:
    """The root of an XML document."""
    with refusing_bad_xml():
        return ElementTree.fromstring(data.lstrip(), ElementTree.XMLParser(encoding=encoding(data)))


def encoding(xml: bytes) -> str | None:
    """UTF-8 where the declaration is outdated since `read_unpacked` recoded the text, else None."""
    return "utf-8" if re.match(rb"\s*<\?xml[^>]*utf-?(16|32)", xml, re.IGNORECASE) else None


def decode_names(text: bytes, notes: list[str]) -> str:
    """Text with names in it, in the composed form in which users type them."""
    try:
        decoded = text.decode()
    except UnicodeDecodeError:
        decoded = text.decode("cp1252", errors="replace")
        example = re.findall(r"\w*[^\x00-\x7f]\w*", decoded)[0]
        notes.append(f"a name is not UTF-8, and was read as Windows-1252: {example!r}")
    return unicodedata.normalize("NFC", decoded)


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
