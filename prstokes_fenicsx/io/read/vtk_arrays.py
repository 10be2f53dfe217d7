"""The arrays of a VTK XML file: as text or bytes, inline or appended, compressed or not."""

from __future__ import annotations

import binascii
import re
import zlib
from importlib import import_module
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from prstokes_fenicsx._base.types import Table
from prstokes_fenicsx.io.read.parsing import parse_numbers, parse_xml
from prstokes_fenicsx.io.read.unpacking import Unpacker

_NUMBER_TYPE = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
_APPENDED = re.compile(rb"(<AppendedData[^>]*>)\s*_")
_DAMAGED = "its binary data are truncated or corrupt"


class VtkFile:
    """A parsed file.

    Attributes:
        root: The element ``<VTKFile>``.
        kind: The type of its data set, such as "PolyData".
    """

    def __init__(self, path: Path, unpacker: Unpacker) -> None:
        """Parse the XML. Appended data are cut off first, since raw bytes are not XML."""
        data, appended, self._raw = unpacker.read(path), b"", False
        if opening := _APPENDED.search(data):
            end = data.rfind(b"</AppendedData>")
            if end < opening.end():  # Each array states its size, which shows if it is cut.
                end, data = len(data), data + b"</AppendedData></VTKFile>"
            self._raw = b"raw" in opening[1]
            data, appended = data[: opening.end(1)] + data[end:], data[opening.end() : end]
        self.root = parse_xml(data)
        self.kind = self.root.get("type", "file of no stated type")
        self._appended = memoryview(appended)
        self._path, self._unpacker = path, unpacker
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        wide = self.root.get("header_type") == "UInt64"
        self._count = np.dtype(self._order + ("u8" if wide else "u4"))
        self._compressor = self.root.get("compressor")
        offsets = {_offset(e) for e in self.root.iter() if e.get("format") == "appended"}
        self._ends = dict(zip(sorted(offsets), [*sorted(offsets), None][1:], strict=True))

    @staticmethod
    def is_numeric(element: Element) -> bool:
        """Whether a ``<DataArray>`` holds numbers, and not strings or bits."""
        return _NUMBER_TYPE.fullmatch(element.get("type", "")) is not None

    def values(self, element: Element) -> Table:
        """The numbers of a ``<DataArray>``, in one row."""
        where = f"the <DataArray> {element.get('Name', '')!r}"
        if not self.is_numeric(element):
            raise ValueError(f"{where} has the unknown type {element.get('type')!r}")
        dtype = np.dtype(self._order + np.dtype(element.attrib["type"].lower()).str[1:])
        # VTK puts <InformationKey> elements before or after the text.
        text = "".join([element.text or "", *(child.tail or "" for child in element)])
        storage = element.get("format", "ascii")
        if storage == "ascii":
            wide = np.float64 if dtype.kind == "f" else np.dtype(f"{dtype.kind}8")
            return parse_numbers(text, wide, where)
        if storage == "appended":
            start = _offset(element)
            stored = bytes(self._appended[start : self._ends[start]])
        else:
            stored = text.encode()
        if not (storage == "appended" and self._raw):
            stored = _from_base64(stored)
        data = self._inflate(stored) if self._compressor else self._strip_header(stored)
        if len(data) % dtype.itemsize:
            raise ValueError(_DAMAGED)
        return np.frombuffer(data, dtype=dtype)

    def _header(self, stored: bytes, length: int) -> list[int]:
        """The ``length`` counts that open an array."""
        if len(stored) < length * self._count.itemsize:
            raise ValueError(_DAMAGED)
        return list(np.frombuffer(stored, dtype=self._count, count=length).tolist())

    def _strip_header(self, stored: bytes) -> bytes:
        """The bytes of an array that begins with their number."""
        start, (size,) = self._count.itemsize, self._header(stored, 1)
        if start + size > len(stored):
            raise ValueError(_DAMAGED)
        return stored[start : start + size]

    def _inflate(self, stored: bytes) -> bytes:
        """The bytes of a compressed array.

        Its header is: the number of blocks, the unpacked size of each, that of the last if it is
        smaller, and the packed size of each.
        """
        if self._compressor == "vtkZLibDataCompressor":
            decompressor, failure = zlib.decompressobj, zlib.error
        elif self._compressor == "vtkLZMADataCompressor":
            lzma = import_module("lzma")  # Some builds of Python lack it.
            decompressor, failure = lzma.LZMADecompressor, lzma.LZMAError
        else:
            raise ValueError(f"{self._compressor} is not supported: save it with zlib or with none")
        count, size, last, *packed = self._header(stored, 3 + self._header(stored, 1)[0])
        start, blocks = (3 + count) * self._count.itemsize, []
        for number, length in enumerate(packed, 1):
            expected = last if number == count and last else size
            self._unpacker.spend(self._path, expected)
            try:
                blocks.append(
                    decompressor().decompress(stored[start : start + length], expected + 1)
                )
            except failure:
                raise ValueError(_DAMAGED) from None
            if len(blocks[-1]) != expected:
                raise ValueError(_DAMAGED)
            start += length
        return b"".join(blocks)


def _offset(element: Element) -> int:
    """Where the appended data of an array begin."""
    text = element.get("offset", "").strip()
    if not text.isdecimal():
        raise ValueError(f"an appended array has the offset {text!r}: it is corrupt")
    return int(text)


def _from_base64(text: bytes) -> bytes:
    """Decode text in which the header may have been encoded, and padded, apart from the rest."""
    try:
        return b"".join(map(binascii.a2b_base64, re.findall(rb"[^=]+=*", text)))
    except binascii.Error:
        raise ValueError(_DAMAGED) from None
