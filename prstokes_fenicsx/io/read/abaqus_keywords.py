"""The framing of an Abaqus input file: its keywords, their parameters, and their data lines."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from prstokes_fenicsx._base.rows import Integers
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.io.read.parsing import decode_names, parse_numbers, whole
from prstokes_fenicsx.io.read.unpacking import Unpacker

# A keyword's line goes on after a comma, if a parameter follows and not data.
_KEYWORD = re.compile(
    r"(?mi)^[ \t]*\*((?:.*,[ \t]*\n(?=.*=|[ \t]*(?:gen|int)\w+[ \t]*$)(?!\*))*.*)"
)
_INCLUDE = re.compile(r'(?mi)^[ \t]*\*include[ \t]*,\s*input[ \t]*=[ \t]*("[^"\n]*"|[^,\n]*).*')
_FIELD = re.compile(r'(?:"[^"\n]*"|[^,\n])+')


@dataclass(frozen=True)
class Keyword:
    """A keyword and what follows it.

    Attributes:
        name: Its name, in lower case and without blanks, as are those of its parameters.
        parameters: The value of each parameter, which may be empty.
        data: Its data lines.
    """

    name: str
    parameters: dict[str, str]
    data: str

    def required(self, parameter: str) -> str:
        """The value of a parameter that must be given."""
        if not self.parameters.get(parameter):
            raise ValueError(f"*{self.name} lacks {parameter}=, which is not supported")
        return self.parameters[parameter]

    def numbers(self) -> tuple[Reals, Integers]:
        """All numbers in the data lines, and how many each line has. An empty field is a zero."""
        text = re.sub(r",[ \t]*(?=,)", ",0", re.sub(r"(?m)(,[ \t]*)+$", "", self.data))
        # Infinity marks the ends of the lines. Fortran writes an exponent with a D.
        text = text.translate(str.maketrans(",dD", " ee")).replace("\n", " inf ") + " inf"
        numbers = parse_numbers(text, np.float64, f"*{self.name}")
        lengths = np.diff(np.flatnonzero(numbers == np.inf), prepend=-1) - 1
        if len(lengths) != self.data.count("\n") + 1:
            raise ValueError(f"*{self.name} has a number that is infinite")
        return numbers[numbers != np.inf], lengths[lengths > 0]

    def table(self, width: int) -> Reals:
        """The first ``width`` numbers of each data line, with zeros for those that it lacks."""
        numbers, lengths = self.numbers()
        present, rows = np.arange(width) < lengths[:, None], np.zeros((len(lengths), width))
        rows[present] = numbers[((lengths.cumsum() - lengths)[:, None] + np.arange(width))[present]]
        return rows

    def records(self, width: int) -> Integers:
        """The data as rows of ``width`` whole numbers. A row may take several lines."""
        numbers, lengths = self.numbers()
        if len(numbers) != width * np.count_nonzero(lengths.cumsum() % width == 0):
            raise ValueError(
                f"not all elements of the type {self.parameters['type']} have {width - 1} nodes: "
                "it is truncated or corrupt"
            )
        return whole(numbers, f"*{self.name}").reshape(-1, width)


def fields(line: str) -> list[str]:
    """The fields between commas and line breaks, without their quotes. Empty ones are left out."""
    return [name for found in _FIELD.findall(line) if (name := found.replace('"', "").strip())]


def keywords(path: Path, unpacker: Unpacker, notes: list[str]) -> Iterator[Keyword]:
    """The keywords of a file and of those that it includes."""

    def text(file: Path, within: tuple[Path, ...]) -> str:
        if file.resolve() in within:
            raise ValueError(f"{file.name} includes itself")
        lines = re.sub(rb"(?m)^[ \t]*\*\*.*\n?", b"", re.sub(rb"\r\n?", b"\n", unpacker.read(file)))
        return _INCLUDE.sub(
            lambda found: text(beside(found[1], file), (*within, file.resolve())),
            decode_names(lines, notes),
        )

    def beside(name: str, file: Path) -> Path:
        # Abaqus looks in the folder of the job, and other programs in that of the including file.
        name = name.strip(' \t"').replace("\\", "/")
        return path.parent / name if (path.parent / name).exists() else file.parent / name

    _, *parts = _KEYWORD.split(text(path, ()))
    for line, data in zip(parts[::2], parts[1::2], strict=True):
        pairs = [field.partition("=") for field in fields(line) or [""]]
        (name, _), *given = (("".join(key.lower().split()), v.strip()) for key, _, v in pairs)
        keyword = Keyword(name, dict(given), data)
        if name in ("node", "element") and "input" in keyword.parameters:
            keyword = replace(keyword, data=text(beside(keyword.required("input"), path), ()))
        yield keyword
