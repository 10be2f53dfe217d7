"""Checks, on import, that the DOLFINx and the MPI underneath can run this package."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

_SKIP_LAUNCHER_CHECK = "PRSTOKES_SKIP_LAUNCHER_CHECK"

_ADVICE = """\
prstokes_fenicsx needs DOLFINx 0.11 with petsc4py, for real numbers in double precision. Either
  - in a new virtual environment (Linux x86-64, Python 3.12 or newer), install this package with
    its extra `binary`, as in: pip install ".[binary]"
  - or use conda: conda install -c conda-forge fenics-dolfinx=0.11 petsc4py "petsc=*=real*"
  - or use the image dolfinx/dolfinx:v0.11.0, or Debian's python3-dolfinx-real 0.11."""


def check() -> None:
    """Load MPI and then DOLFINx, and refuse a stack that cannot work.

    Raises:
        ImportError: If DOLFINx, petsc4py or MPI is missing, or is the wrong version or build.
        RuntimeError: If the program was started by the launcher of another MPI.
    """
    if find_spec("dolfinx") is None:
        raise _unusable("DOLFINx is not installed")
    # mpi4py chooses the MPI library, which DOLFINx and PETSc must find already loaded.
    mpi = _load("mpi4py.MPI")
    _check_launcher(mpi)
    dolfinx = _load("dolfinx")
    if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
        raise _unusable(f"The installed DOLFINx is version {dolfinx.__version__}")
    scalar = _load("petsc4py.PETSc").ScalarType.__name__
    if not dolfinx.has_petsc4py:
        raise _unusable("This DOLFINx was built without petsc4py")
    if scalar != "float64":
        raise _unusable(f"This DOLFINx and its PETSc were built for {scalar} numbers")


def _unusable(reason: str) -> ImportError:
    """The error that gives ``reason`` and says what to install."""
    return ImportError(f"{reason}.\n{_ADVICE}")


def _load(name: str) -> ModuleType:
    """Import a part of the stack."""
    try:
        return import_module(name)
    except (ImportError, OSError, RuntimeError) as error:  # RuntimeError: mpi4py found no MPI.
        raise _unusable(f"{name} cannot be imported: {error}") from error


def _launched_ranks(environ: Mapping[str, str]) -> tuple[str, int] | None:
    """The variable in which the innermost launcher says how many ranks it started, and its value.

    SLURM_NTASKS is no evidence: it describes an allocation, in which serial programs run too.
    """
    names = ["OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE"]
    if "SLURM_PTY_PORT" not in environ:
        names += ["PMI_SIZE", "SLURM_STEP_NUM_TASKS"]
    elif "MPI_LOCALNRANKS" in environ:
        # The shell of `srun --pty` is itself a task of a step. Only an mpirun inside it counts.
        names += ["PMI_SIZE"]
    for name in names:
        if environ.get(name, "").isdecimal():
            return name, int(environ[name])
    return None


def _check_launcher(mpi: ModuleType) -> None:
    """Refuse to be one of several serial copies that were meant to be one parallel run."""
    launched = _launched_ranks(os.environ)
    if launched is None or os.environ.get(_SKIP_LAUNCHER_CHECK, "0") not in ("", "0"):
        return
    name, ranks = launched
    if ranks < 2 or not mpi.Is_initialized() or mpi.COMM_WORLD.size > 1:
        return
    beside_python = os.path.join(os.path.dirname(sys.executable), "mpirun")
    example = f" ({beside_python})" if os.path.exists(beside_python) else ""
    raise RuntimeError(
        f"The launcher started {ranks} processes ({name}={ranks}), but MPI sees only one, so each "
        f"would solve the whole problem alone. mpi4py uses {mpi.get_vendor()[0]}: start the "
        f"program with the mpirun of that MPI{example}, or give srun the matching --mpi option. "
        f"If independent serial copies are what you want, set {_SKIP_LAUNCHER_CHECK}=1."
    )
