"""The framing of a Gmsh file: its header, its sections, and the numbers in them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from prstokes_fenicsx._base.types import Table
from prstokes_fenicsx.io.read.parsing import note_open_end, parse_numbers, whole

_OPENING = re.compile(rb"\s*\$(\w+)[ \t]*(?:\r\n|\n|\r|\Z)")
_REST = re.compile(rb"[\s\x00\x1a]*\Z")
_FORMAT = re.compile(rb"\s*(\d+(?:\.\d+)?)\s+([01])\s+(\d+)[ \t]*\r?\n?(.{4})?", re.DOTALL)
RESAVE = "Save it again with `gmsh old.msh -save -format msh41 -o new.msh`"


def sections(data: bytes, notes: list[str]) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the body of each section. Its counts tell if the last one is whole."""
    position = 0
    while not _REST.match(data, position):
        opening = _OPENING.match(data, position)
        if opening is None:
            found = data[position : position + 40].strip().decode(errors="replace")
            raise ValueError(f"the file is corrupt: {found!r} stands where a section should begin")
        name, closing = opening[1].decode(), b"$End" + opening[1]
        end = data.find(closing, opening.end())
        if end < 0 and name in ("Nodes", "Elements"):
            body, mark, rest = data[opening.end() :].rpartition(b"\n$")
            if not mark or not closing[1:].startswith(rest.rstrip()):
                body += mark + rest
                if b"\0" not in body:  # A binary number that is cut lacks bytes.
                    note_open_end(body, notes)
            yield name, body
            return
        if end < 0:
            raise ValueError(f"the file is truncated: ${name} has no $End{name}")
        yield name, data[opening.end() : end]
        position = end + len(closing)


@dataclass(frozen=True)
class Format:
    """The section ``$MeshFormat``.

    Attributes:
        major: 2 or 4.
        binary: Whether numbers are stored as bytes.
        size: The number of bytes in a ``size_t``.
        order: The byte order, as NumPy writes it.
    """

    major: int
    binary: bool
    size: int
    order: str

    @classmethod
    def parse(cls, body: bytes) -> Format:
        """Read the section, and refuse versions other than 2.x and 4.1."""
        match = _FORMAT.match(body)
        if match is None:
            raise ValueError("$MeshFormat is corrupt: it must hold three numbers, like 4.1 0 8")
        version, binary, size = match[1].decode(), match[2] == b"1", int(match[3])
        if float(version) not in (2.0, 2.1, 2.2, 4.1):
            raise ValueError(f"Gmsh format {version} is not supported, only 2.2 and 4.1. {RESAVE}")
        order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(match[4], "")
        if binary and (not order or size not in ((4, 8) if float(version) == 4.1 else (8,))):
            raise ValueError("$MeshFormat is corrupt: its byte order or its data size is invalid")
        return cls(int(float(version)), binary, size, order)


class Cursor:
    """Reads the numbers of a section in turn, alike from text and from binary data."""

    def __init__(self, name: str, body: bytes, form: Format) -> None:
        """Start at the beginning of the section ``name``."""
        self.form = form
        self._where = f"${name}"
        self._position = 0
        self._data: Table
        if form.binary:
            self._data = np.frombuffer(body, dtype=np.uint8)
        else:
            dtype = np.int64 if name == "Elements" else np.float64
            self._data = parse_numbers(body, dtype, self._where)

    def ints(self, count: int, what: str = "entries") -> Table:
        """The next ``count`` values of type ``int``."""
        return whole(self.take(count, f"{self.form.order}i4", what), self._where)

    def sizes(self, count: int, what: str = "entries") -> Table:
        """The next ``count`` values of type ``size_t``."""
        kind = f"{self.form.order}u{self.form.size}"
        return whole(self.take(count, kind, what), self._where)

    def reals(self, count: int, what: str = "entries") -> Table:
        """The next ``count`` values of type ``double``."""
        return self.take(count, f"{self.form.order}f8", what).astype(np.float64, copy=False)

    def size(self) -> int:
        """The next ``size_t``."""
        return int(self.sizes(1)[0])

    def line_count(self) -> int:
        """The count that opens a section of format 2, which is text in binary files too."""
        if not self.form.binary:
            return self.size()
        line = re.match(rb"\s*(\d+)[ \t]*\r?\n", self._data[:64].tobytes())
        if line is None:
            raise ValueError(f"{self._where} is corrupt: it does not begin with a count")
        self._position = line.end()
        return int(line[1])

    def ints_left(self) -> Table:
        """All that is left, as values of type ``int``, without moving on."""
        rest = self._data[self._position :]
        return rest[: len(rest) // 4 * 4].view(f"{self.form.order}i4") if self.form.binary else rest

    def take(self, count: int, dtype: npt.DTypeLike, what: str) -> Table:
        """The next ``count`` values, of type ``dtype`` if binary; ``what`` names them in errors."""
        stop = self._position + count * (np.dtype(dtype).itemsize if self.form.binary else 1)
        if count < 0 or stop > len(self._data):
            raise self.too_short(what)
        values = self._data[self._position : stop]
        self._position = stop
        return values.view(dtype) if self.form.binary else values

    def too_short(self, what: str) -> ValueError:
        """The error for a header that promises too much."""
        return ValueError(
            f"a header in {self._where} claims more {what} than the file holds: "
            "it is truncated or corrupt"
        )

    def finish(self) -> None:
        """Check that the headers accounted for the whole section."""
        rest = self._data[self._position :]
        if rest.tobytes().strip() if self.form.binary else len(rest):
            raise ValueError(f"{self._where} is corrupt: it holds more than its header says")
