"""Files are written in a draft folder and then moved into place, so a result is never partial."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from prstokes_fenicsx._base.parallel import on_all_ranks
from prstokes_fenicsx.io.hdf5 import open_hdf5

#: Ends the name of the folder in which a series keeps its frames.
FRAMES = ".frames"


def _holds_result(file: Path) -> bool:
    with suppress(OSError), open_hdf5(file) as arrays:
        return "Function/velocity" in arrays
    return False


def _is_result(target: Path, path: Path) -> bool:
    """Whether ``target`` belongs to the ``path`` that the user named, or to an earlier result."""
    if not target.is_dir():
        return target.suffix != ".h5" or path.exists() or _holds_result(target)
    if target.suffix == FRAMES:
        return all(file.match("frame*[0-9].*") or file.match(".*") for file in target.iterdir())
    return (target / "md.idx").exists() or not any(target.iterdir())


def _publish(draft: Path, path: Path, extend: bool) -> None:
    """Move the finished files beside ``path``, or put the earlier ones back if that fails."""
    files = [file for file in draft.iterdir() if file.name != path.name]
    if extend:
        files = [file for folder in files for file in folder.iterdir()]
    files.append(draft / path.name)  # It names the others, so it comes last.
    earlier = Path(tempfile.mkdtemp(dir=draft))
    moves = []
    for file in files:
        target = path.parent / file.relative_to(draft)
        if target.exists():
            if target.is_dir() != file.is_dir() or not _is_result(target, path):
                raise FileExistsError(f"{target} exists, and is not an earlier result")
            if not os.access(target, os.W_OK):
                raise PermissionError(f"{target} is write-protected")
            # The last move needs no undoing. If it is a file's, a reader never finds it missing.
            if target != path or target.is_dir():
                moves.append((target, earlier / file.name))
        moves.append((file, target))
    for done, (source, target) in enumerate(moves):
        try:
            source.replace(target)
        except OSError:
            for origin, place in reversed(moves[:done]):
                place.replace(origin)
            raise


@contextmanager
def drafted(comm: MPI.Comm, path: Path, extend: bool = False) -> Iterator[Path]:
    """Yield a new folder, whose contents take their places beside ``path`` at the end.

    Args:
        comm: The ranks that write. The block must raise on all of them, or on none.
        path: The file that the user opens, which the block writes under the same name.
        extend: Add the contents of the block's folders to the existing ones, and keep those.

    Raises:
        OSError: On all ranks, with the earlier files as they were.
    """
    draft = None
    try:
        with on_all_ranks(comm):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                draft = Path(tempfile.mkdtemp(prefix=".writing-", dir=path.parent))
        folder = comm.bcast(draft)
        with on_all_ranks(comm):
            if not os.access(folder, os.W_OK):
                raise PermissionError(f"rank {comm.rank} cannot reach the folder")
        yield folder
        with on_all_ranks(comm):
            if comm.rank == 0:
                _publish(folder, path, extend)
    except (OSError, RuntimeError) as error:
        kind = type(error) if isinstance(error, OSError) else OSError
        raise kind(f"Cannot write {path}: {error}") from error
    finally:
        if draft is not None:
            shutil.rmtree(draft, ignore_errors=True)
        comm.barrier()
