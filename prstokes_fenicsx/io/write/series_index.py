"""The file that lists the frames of a series. Only one rank works on it."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import escape

from prstokes_fenicsx.io.drafts import synchronise, uninterrupted

#: Ends the name of the folder in which a series keeps its frames.
FRAMES = ".frames"
#: The name of a frame's file, with the frame's number.
FRAME_FILE = r"frame(?:_p\d+_)?(\d{6,})\.(?:h5|p?vtu)"


class IndexFormat(NamedTuple):
    """The text before and after the frames' entries, and what matches an entry and its time."""

    head: str
    foot: str
    entry: str

    def text(self, entries: Mapping[float, str]) -> str:
        """The whole file."""
        return "".join([self.head, *(entries[time] for time in sorted(entries)), self.foot])

    def read(self, path: Path) -> dict[float, str]:
        """The whole entries of a file, by time. A crash may have torn the last one."""
        text = path.read_text(encoding="utf-8", errors="replace")
        if not text.startswith(self.head):
            raise FileExistsError("it exists, and is not a series that Series has written")
        # Earlier releases left out the ./ that VTK needs before some letters.
        text = text.replace(f">{escape(path.name)}{FRAMES}/", f">./{escape(path.name)}{FRAMES}/")
        matches = re.finditer(self.entry, text[len(self.head) :], re.DOTALL)
        return {float(match[1]): match[0] for match in matches}

    def extend(self, path: Path, size: int, entry: str) -> int | None:
        """Add a last entry in place, and return the new size; ``None`` if ``size`` is outdated."""
        if not path.is_file() or path.stat().st_size != size:
            return None
        foot, added = self.foot.encode(), entry.encode()
        with path.open("r+b", buffering=0) as stream, uninterrupted():
            try:  # Blanks keep the file whole, and find out whether the disk has room.
                if os.pwrite(stream.fileno(), b" " * len(added), size) < len(added):
                    raise OSError("the disk is full")
                os.fsync(stream.fileno())
            except OSError:
                stream.truncate(size)
                raise
            os.pwrite(stream.fileno(), added + foot, size - len(foot))
        synchronise(path)
        return size + len(added)


def frame_numbers(entries: Mapping[float, str]) -> set[int]:
    """The numbers of the frames whose files some ``entries`` use."""
    return {
        int(number) for text in entries.values() for number in re.findall(f"/{FRAME_FILE}", text)
    }


def delete_frames(folder: Path, kept: set[int]) -> None:
    """Delete the files of all frames but those with the ``kept`` numbers."""
    for file in folder.iterdir():
        if (match := re.fullmatch(FRAME_FILE, file.name)) and int(match[1]) not in kept:
            file.unlink(missing_ok=True)
