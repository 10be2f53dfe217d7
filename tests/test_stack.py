"""The checks on import, against stand-ins for DOLFINx, PETSc and MPI."""

import os
from types import SimpleNamespace

import numpy as np
import pytest

from prstokes_fenicsx._base import stack as _stack


@pytest.fixture
def stack(monkeypatch):
    """A sound serial stack for a test to spoil. A module that is an exception fails to import."""
    stack = SimpleNamespace(environ={}, imported=[])
    stack.modules = {
        "mpi4py.MPI": SimpleNamespace(
            COMM_WORLD=SimpleNamespace(size=1),
            Is_initialized=lambda: True,
            get_vendor=lambda: ("MPICH", (5, 0, 0)),
        ),
        "dolfinx": SimpleNamespace(__version__="0.11.0", has_petsc4py=True),
        "petsc4py.PETSc": SimpleNamespace(ScalarType=np.float64),
    }

    def import_module(name):
        stack.imported.append(name)
        if isinstance(stack.modules[name], Exception):
            raise stack.modules[name]
        return stack.modules[name]

    monkeypatch.setattr(_stack, "import_module", import_module)
    monkeypatch.setattr(_stack, "find_spec", stack.modules.get)
    monkeypatch.setattr(_stack, "os", SimpleNamespace(environ=stack.environ, path=os.path))
    return stack


def assert_refused(cause):
    with pytest.raises(ImportError, match=cause) as error:
        _stack.check()
    assert "[binary]" in str(error.value)
    assert "fenics-dolfinx=0.11" in str(error.value)


def test_mpi_is_loaded_first(stack):
    _stack.check()
    assert stack.imported[0] == "mpi4py.MPI"


def test_missing_dolfinx(stack):
    del stack.modules["dolfinx"]
    assert_refused("DOLFINx is not installed")


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("mpi4py.MPI", RuntimeError("cannot load MPI library")),
        ("dolfinx", ImportError("undefined symbol")),
        ("petsc4py.PETSc", ModuleNotFoundError("No module named 'petsc4py'")),
    ],
)
def test_a_part_that_does_not_import(stack, name, error):
    stack.modules[name] = error
    assert_refused(f"{name} cannot be imported: {error}")


@pytest.mark.parametrize("version", ["0.9.0", "0.10.0.post2", "0.12.0.dev0", "0.110.0", "1.11.0"])
def test_wrong_version(stack, version):
    stack.modules["dolfinx"].__version__ = version
    assert_refused(f"version {version}")


@pytest.mark.parametrize("version", ["0.11.0.post0", "0.11.2"])
def test_patch_releases_pass(stack, version):
    stack.modules["dolfinx"].__version__ = version
    _stack.check()


@pytest.mark.parametrize("scalar", [np.complex128, np.complex64, np.float32])
def test_wrong_scalar_type(stack, scalar):
    stack.modules["petsc4py.PETSc"].ScalarType = scalar
    assert_refused(scalar.__name__)


def test_dolfinx_built_without_petsc4py(stack):
    stack.modules["dolfinx"].has_petsc4py = False
    assert_refused("without petsc4py")


@pytest.mark.parametrize(
    "environ",
    [
        {"OMPI_COMM_WORLD_SIZE": "4"},
        {"MV2_COMM_WORLD_SIZE": "4"},
        {"PMI_SIZE": "4"},
        {"SLURM_STEP_NUM_TASKS": "4"},
        {"SLURM_PTY_PORT": "1", "OMPI_COMM_WORLD_SIZE": "4"},
        {"SLURM_PTY_PORT": "1", "PMI_SIZE": "4", "MPI_LOCALNRANKS": "4"},
        {"PMI_SIZE": "4", "PRSTOKES_SKIP_LAUNCHER_CHECK": "0"},
    ],
)
def test_launcher_of_another_mpi(stack, environ):
    stack.environ.update(environ)
    with pytest.raises(RuntimeError, match=r"started 4 processes.*MPICH"):
        _stack.check()
    stack.modules["mpi4py.MPI"].COMM_WORLD.size = 4
    _stack.check()


@pytest.mark.parametrize(
    "environ",
    [
        pytest.param({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, id="batch script"),
        pytest.param(
            {"SLURM_PTY_PORT": "1", "SLURM_STEP_NUM_TASKS": "4", "PMI_SIZE": "4"}, id="srun --pty"
        ),
        pytest.param({"PMI_SIZE": "1", "SLURM_STEP_NUM_TASKS": "4"}, id="mpirun -n 1 in a step"),
        pytest.param({"PMI_SIZE": "many"}, id="not a number"),
        pytest.param({"PMI_SIZE": "4", "PRSTOKES_SKIP_LAUNCHER_CHECK": "1"}, id="switched off"),
    ],
)
def test_serial_runs_raise_no_alarm(stack, environ):
    stack.environ.update(environ)
    _stack.check()


def test_mpi_that_the_user_will_initialise_is_left_alone(stack):
    stack.environ["PMI_SIZE"] = "4"
    stack.modules["mpi4py.MPI"].Is_initialized = lambda: False
    _stack.check()
