"""A time series for ParaView."""

from __future__ import annotations

import math
import os
from pathlib import PurePosixPath
from typing import Self

from prstokes_fenicsx._base.parallel import anywhere, on_all_ranks
from prstokes_fenicsx.io.drafts import FRAMES, drafted
from prstokes_fenicsx.io.write import pvd_writer, xdmf_writer
from prstokes_fenicsx.io.write.formats import checked_path
from prstokes_fenicsx.io.write.frame import check_degree, flow_frame
from prstokes_fenicsx.postprocess.probes import flow_of
from prstokes_fenicsx.solution import Solution

#: DOLFINx cannot reopen a .bp folder, nor change the mesh of an open one, so that is no series.
_INDEXES = {".xdmf": xdmf_writer.index, ".pvd": pvd_writer.index}


class Series:
    """Solutions that ParaView plays in time, on meshes that may move or change.

    The file lists the frames, which lie in a folder of the same name plus ``.frames``. No frame is
    opened again once it is written, so the series is whole whenever the run stops. The first frame
    replaces an earlier series of that name.

    Args:
        path: A .xdmf or .pvd file.
        degree: That of the cells, as in :meth:`Solution.write`.
    """

    def __init__(self, path: str | os.PathLike[str], degree: int = 1) -> None:
        check_degree(degree)
        self._path, self._degree = checked_path(path, _INDEXES), degree
        self._entries: dict[float, str] = {}
        self._mesh_fingerprint = b""
        self._mesh_file: PurePosixPath | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """Nothing is left to do, since no file stays open between frames."""

    def write(self, solution: Solution, time: float | None = None) -> None:
        """Add a frame at ``time``, by default the solution's own. Collective.

        Raises:
            ValueError: If the series has a frame at that time already.
            OSError: On all ranks, with the series as it was. Later frames may still be added.
        """
        if not isinstance(solution, Solution):
            raise TypeError(f"A series takes a Solution, not {type(solution).__name__}.")
        comm = flow_of(solution).discretisation.cells.comm
        with on_all_ranks(comm):
            time = self._new_time(solution.time if time is None else time)
        path, degree, time = comm.bcast((self._path, self._degree, time))
        frame = flow_frame(flow_of(solution), degree, time)
        fingerprint = frame.piece.fingerprint()
        is_new_mesh = anywhere(comm, fingerprint != self._mesh_fingerprint)
        mesh_file = None if is_new_mesh else self._mesh_file

        with drafted(comm, path, extend=bool(self._entries)) as folder:
            stem = PurePosixPath(path.name + FRAMES, "frame")
            with on_all_ranks(comm):
                (folder / stem.parent).mkdir(exist_ok=True)
            if path.suffix == ".xdmf":
                file = PurePosixPath(f"{stem}{len(self._entries):06}.h5")
                entry = xdmf_writer.write_grid(folder, file, frame, mesh_file, timed=True)
                mesh_file = mesh_file or file
            else:
                entry = pvd_writer.write_data_set(folder, stem, len(self._entries), frame)
            entries = {**self._entries, time: entry}
            with on_all_ranks(comm):
                if comm.rank == 0:
                    text = _INDEXES[path.suffix](entries[key] for key in sorted(entries))
                    (folder / path.name).write_text(text, encoding="utf-8")
        self._entries, self._mesh_fingerprint, self._mesh_file = entries, fingerprint, mesh_file

    def _new_time(self, time: float) -> float:
        try:
            time = float(time)  # This also reads a Constant.
        except (TypeError, ValueError):
            raise TypeError(f"The time of a frame must be a number, not {time!r}.") from None
        if not math.isfinite(time):
            raise ValueError(f"The time of a frame must be finite, not {time}.")
        if time in self._entries:
            raise ValueError(
                f"{self._path.name} already has a frame at time {time}. Steady solutions all have "
                "time 0: give each its own with write(solution, time)."
            )
        return time
