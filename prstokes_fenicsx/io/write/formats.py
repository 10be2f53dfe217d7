"""The choice of a format by the suffix of a path."""

from __future__ import annotations

import os
from collections.abc import Collection
from pathlib import Path

import dolfinx

from prstokes_fenicsx._base.parallel import on_all_ranks
from prstokes_fenicsx.io.drafts import drafted
from prstokes_fenicsx.io.write import pvd_writer, vtx_writer, xdmf_writer
from prstokes_fenicsx.io.write.frame import flow_frame
from prstokes_fenicsx.postprocess.flow import DiscreteFlow

_WRITERS = {".xdmf": xdmf_writer.write, ".bp": vtx_writer.write, ".pvd": pvd_writer.write}


def checked_path(path: str | os.PathLike[str], suffixes: Collection[str]) -> Path:
    """The absolute ``path``, if it has one of ``suffixes`` and a name that the format allows."""
    path = Path(path).expanduser().absolute()
    if path.suffix not in suffixes:
        raise ValueError(f"Cannot write {path.name}: the suffix must be one of {[*suffixes]}.")
    if path.suffix == ".bp" and not dolfinx.has_adios2:
        raise ValueError("This DOLFINx has no ADIOS2 for .bp files; use .xdmf or .pvd.")
    if path.suffix == ".xdmf" and ":" in path.name:
        raise ValueError(f"Cannot write {path.name}: XDMF allows no colon in a file's name.")
    return path


def write_flow(flow: DiscreteFlow, path: str | os.PathLike[str], degree: int, time: float) -> None:
    """Write one frame to rank 0's ``path``."""
    comm = flow.discretisation.cells.comm
    with on_all_ranks(comm):
        target = checked_path(path, _WRITERS)
    target = comm.bcast(target)
    frame = flow_frame(flow, degree, time)
    with drafted(comm, target) as folder:
        _WRITERS[target.suffix](folder / target.name, frame)
