"""Write functions for ParaView, without ever leaving half a result."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import dolfinx
from dolfinx import fem, io

from prstokes_fenicsx._parallel import on_all_ranks


def _xdmf(comm: MPI.Comm, path: Path, functions: Sequence[fem.Function]) -> None:
    with io.XDMFFile(comm, path, "w") as file:
        file.write_mesh(functions[0].function_space.mesh)
        for function in functions:
            file.write_function(function)


def _bp(comm: MPI.Comm, path: Path, functions: Sequence[fem.Function]) -> None:
    with io.VTXWriter(comm, path, list(functions), engine="BP4") as file:
        file.write(0.0)


def _pvd(comm: MPI.Comm, path: Path, functions: Sequence[fem.Function]) -> None:
    with io.VTKFile(comm, path, "w") as file:
        file.write_function(list(functions), 0.0)


_WRITERS = {".xdmf": _xdmf, ".bp": _bp, ".pvd": _pvd}


def checked_path(comm: MPI.Comm, path: str | os.PathLike[str]) -> Path:
    """Rank 0's ``path``, if its suffix names a format that can be written."""
    with on_all_ranks(comm):
        path = Path(path).expanduser().absolute()
        if path.suffix not in _WRITERS:
            raise ValueError(f"Cannot write {path.name}: the suffix must be one of {[*_WRITERS]}.")
        if path.suffix == ".bp" and not dolfinx.has_adios2:
            raise ValueError("This DOLFINx has no ADIOS2 for .bp files; use .xdmf or .pvd.")
        if path.suffix == ".xdmf" and ":" in path.name:
            raise ValueError(f"Cannot write {path.name}: XDMF allows no colon in a file's name.")
    return Path(comm.bcast(path))


def _publish(drafts: Path, path: Path) -> None:
    """Move the finished files beside ``path``, or put the earlier ones back if that fails."""
    files = sorted(drafts.iterdir(), key=lambda file: file.name == path.name)
    earlier = Path(tempfile.mkdtemp(dir=drafts))
    moves = []
    for file in files:
        target = path.with_name(file.name)
        if target.exists():
            is_result = (
                not target.is_dir() or any(target.glob("md.idx")) or not any(target.iterdir())
            )
            if target.is_dir() != file.is_dir() or not is_result:
                raise FileExistsError(f"{target} exists, and is not an earlier result")
            if not os.access(target, os.W_OK):
                raise PermissionError(f"{target} is write-protected")
            moves.append((target, earlier / file.name))
        moves.append((file, target))
    for done, (source, target) in enumerate(moves):
        try:
            source.rename(target)
        except OSError:
            for origin, place in reversed(moves[:done]):
                place.rename(origin)
            raise


def write_functions(comm: MPI.Comm, path: Path, functions: Sequence[fem.Function]) -> None:
    """Write to a new folder beside ``path``, and move the files into place once they are whole."""
    drafts = None
    try:
        with on_all_ranks(comm):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                drafts = Path(tempfile.mkdtemp(prefix=".writing-", dir=path.parent))
        folder = comm.bcast(drafts)
        with on_all_ranks(comm):
            if not os.access(folder, os.W_OK):
                raise PermissionError(f"rank {comm.rank} cannot reach the folder")
        with on_all_ranks(comm):  # The writers are collective, and fail on all ranks or at the end.
            _WRITERS[path.suffix](comm, folder / path.name, functions)
        with on_all_ranks(comm):
            if comm.rank == 0:
                _publish(folder, path)
    except (OSError, RuntimeError) as error:
        kind = type(error) if isinstance(error, OSError) else OSError
        raise kind(f"Cannot write {path}: {error}") from error
    finally:
        if drafts is not None:
            shutil.rmtree(drafts, ignore_errors=True)
        comm.barrier()
