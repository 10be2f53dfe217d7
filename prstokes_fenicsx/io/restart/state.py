"""A flow that is kept in a file, for a later run to go on from."""

from __future__ import annotations

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh, MeshTags

from prstokes_fenicsx._base.parallel import on_all_ranks
from prstokes_fenicsx._base.types import Names, Reals
from prstokes_fenicsx.equations.stepping import Timeline
from prstokes_fenicsx.io.files import blaming
from prstokes_fenicsx.io.restart.tables import StateContents, read_state, write_state
from prstokes_fenicsx.meshes.cells import ScatteredPoints, blocks
from prstokes_fenicsx.meshes.periodic import check_tags
from prstokes_fenicsx.meshes.quadrature import barycentric
from prstokes_fenicsx.meshes.search import locate, shared_array
from prstokes_fenicsx.postprocess.probes import point_means
from prstokes_fenicsx.spaces.interpolation import transferred
from prstokes_fenicsx.spaces.space import Space


class SavedState:
    """A flow that :func:`load` has read. Give it to ``solve`` or ``step`` of a problem on its mesh.

    Attributes:
        mesh: The saved mesh, shared out anew, with ghost cells across facets.
        facet_tags: The problem's tags on it, or ``None`` if it had none.
        cell_tags: Those that ``save`` was given, or ``None``.
        names: The facet tag, or tags, of each group name.
        time: The time of the flow.
    """

    def __init__(self, contents: StateContents) -> None:
        self._contents, groups = contents, contents.groups
        self.mesh: Mesh = contents.space.cells.msh
        self.facet_tags: MeshTags | None = groups.facet_tags
        self.cell_tags: MeshTags | None = groups.cell_tags
        self.names: Names = groups.names
        self.time: float = contents.timeline.time

    def eval(self, points: npt.ArrayLike, quantity: str = "velocity") -> Reals:
        """Return the ``"velocity"`` or the ``"pressure"``, as :meth:`Solution.eval` does."""
        space, timeline, pressure, _ = self._contents
        cells = space.cells
        points = shared_array(cells, points, "The array of points")
        with on_all_ranks(cells.comm):
            if not isinstance(quantity, str) or quantity not in ("velocity", "pressure"):
                raise ValueError(
                    f"A saved state has only 'velocity' and 'pressure', not {quantity!r}. "
                    "For more, solve with it as initial."
                )
        hits, velocity = locate(cells, points), space.ghosted(timeline.levels[0].velocity)
        values = np.empty((len(hits.cells), cells.dim + 1))
        for block in blocks(len(values)):
            sites = ScatteredPoints(cells, hits.reference[block], hits.cells[block])
            values[block, :-1] = space.values_at(velocity, sites)
        values[:, -1] = (pressure[hits.cells] * barycentric(hits.reference)).sum(axis=1)
        means = point_means(cells, hits, values)
        return means[:, :-1] if quantity == "velocity" else means[:, -1]

    def _timeline(self, smooth: Space) -> Timeline:
        """The levels that a step starts from, in the space of a problem's conforming velocity."""
        if smooth.cells.msh is not self.mesh:
            raise ValueError(
                "The loaded state lies on another mesh than the problem's. Build the problem on "
                "its .mesh, with its .facet_tags and .names."
            )
        return self._contents.timeline.converted(self._contents.space, smooth)

    def _start(self, unknowns: Space) -> tuple[Reals, Reals]:
        """The unknowns and the pressure that a solve starts from."""
        if unknowns.cells.msh is not self.mesh:
            space, timeline, pressure, _ = self._contents
            velocity = space.ghosted(timeline.levels[0].velocity)
            return transferred(space, velocity, pressure, unknowns)
        newest = self._timeline(unknowns).levels[0]
        return newest.velocity.ravel(), newest.pressure


def _shared_path(comm: MPI.Comm, path: str | os.PathLike[str]) -> Path:
    """Rank 0's ``path``, made absolute."""
    with on_all_ranks(comm):
        file = Path(path).expanduser().absolute()
    return Path(comm.bcast(file))


def save_state(
    contents: StateContents, path: str | os.PathLike[str], cell_tags: MeshTags | None
) -> None:
    """Write ``contents`` to rank 0's ``path``, with the user's tags of the cells."""
    cells = contents.space.cells
    with on_all_ranks(cells.comm):
        check_tags(cells.msh, cell_tags, cells.dim, "cell_tags")
    groups = contents.groups._replace(cell_tags=cell_tags)
    write_state(_shared_path(cells.comm, path), contents._replace(groups=groups))


def load(path: str | os.PathLike[str], comm: MPI.Comm) -> SavedState:
    """Read what :meth:`Solution.save` has written, on any number of ranks. Collective.

    Raises:
        ValueError: On every rank, if the file is missing, truncated, damaged, of another kind or
            of a newer version. For a missing file the error is also a ``FileNotFoundError``.
    """
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError(f"comm must be an MPI communicator such as MPI.COMM_WORLD, not {comm!r}")
    file = _shared_path(comm, path)
    with blaming(file):
        return SavedState(read_state(file, comm))
