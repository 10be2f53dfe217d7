"""Results on disk, so that an interrupted validation goes on where it stopped."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx

ROOT = Path(__file__).resolve().parent.parent


def fingerprint() -> str:
    """A hash of the code that the results depend on."""
    digest = hashlib.sha256(dolfinx.__version__.encode())
    for folder in ("prstokes_fenicsx", "demos", "validation"):
        for path in sorted((ROOT / folder).rglob("*")):
            if path.suffix in (".py", ".c", ".h"):
                digest.update(path.read_bytes())
    return digest.hexdigest()


class Cache:
    """A JSON file for each case in ``folder``. It holds until the code changes, unless ``kept``."""

    def __init__(self, folder: Path, kept: bool = False) -> None:
        self._folder, self._kept, self._code = folder, kept, fingerprint()

    def _stored(self, path: Path) -> Any:
        try:
            entry = json.loads(path.read_text())
        except (OSError, ValueError):
            return None
        return entry["result"] if self._kept or entry["code"] == self._code else None

    def __call__(self, case: Callable[..., Any], *arguments: object) -> Any:
        """The result of ``case(*arguments)``, which must be plain data. Collective."""
        comm, name = MPI.COMM_WORLD, "-".join([case.__name__, *map(str, arguments)])
        path = self._folder / f"{name}.json"
        result = comm.bcast(self._stored(path) if comm.rank == 0 else None)
        if result is None:
            if comm.rank == 0:
                print(f"Running {name}", flush=True)
            result = case(*arguments)
            if comm.rank == 0:
                self._folder.mkdir(parents=True, exist_ok=True)
                path.write_text(json.dumps({"code": self._code, "result": result}))
        return result
