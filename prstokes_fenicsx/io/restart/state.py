"""A flow that is kept in a file, for a later run to go on from."""

from __future__ import annotations

import os
from pathlib import Path

from mpi4py import MPI

from dolfinx.fem import Function
from dolfinx.mesh import Mesh, MeshTags

from prstokes_fenicsx._base.parallel import on_all_ranks
from prstokes_fenicsx._base.types import Names
from prstokes_fenicsx.io.files import blaming
from prstokes_fenicsx.io.functions import Functions, cell_functions
from prstokes_fenicsx.io.restart.tables import NamedTags, StateContents, read_state, write_state
from prstokes_fenicsx.meshes.tags import check_tags
from prstokes_fenicsx.postprocess.flow import Flow
from prstokes_fenicsx.postprocess.probes import FlowHolder


class SavedState(FlowHolder[Flow]):
    """A flow that :func:`load` has read. Give it to ``solve`` or ``step``.

    Attributes:
        mesh: The saved mesh, shared out anew, with ghost cells across facets.
        facet_tags: The problem's tags on it, or ``None`` if it had none.
        cell_tags: The solution's, or those that ``save`` was given, or ``None``.
        names: The facet tag, or tags, of each group name.
        time: The time of the flow.
        fields: The ``Function``s that ``save`` was given, by name, on the mesh.
    """

    def __init__(self, contents: StateContents) -> None:
        super().__init__(contents)
        groups = contents.groups
        self.mesh: Mesh = contents.space.cells.msh
        self.facet_tags: MeshTags | None = groups.facet_tags
        self.cell_tags: MeshTags | None = groups.cell_tags
        self.names: Names = groups.names
        self.time: float = contents.timeline.time
        self.fields: dict[str, Function] = {
            name: part.on(contents.space.cells, name) for name, part in contents.functions.items()
        }


def _shared_path(comm: MPI.Comm, path: str | os.PathLike[str]) -> Path:
    """Rank 0's ``path``, made absolute."""
    with on_all_ranks(comm):
        file = Path(path).expanduser().absolute()
    return Path(comm.bcast(file))


def save_state(
    flow: Flow, groups: NamedTags, fields: Functions | None, path: str | os.PathLike[str]
) -> None:
    """Write a ``flow``, with the user's tags and ``fields``, to rank 0's ``path``."""
    cells = flow.space.cells
    with on_all_ranks(cells.comm):
        check_tags(cells.msh, groups.facet_tags, cells.dim - 1, "facet_tags")
        check_tags(cells.msh, groups.cell_tags, cells.dim, "cell_tags")
    functions = cell_functions(cells, fields)
    contents = StateContents(
        flow.space, flow.timeline, flow.pressure, flow.marked, groups, functions
    )
    write_state(_shared_path(cells.comm, path), contents)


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
